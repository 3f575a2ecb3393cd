import { UserError } from '../../platform/errors.ts';
import { show } from '../../platform/wording.ts';
import type { LabelledCounter } from './api.ts';
import { Cell, type CounterInfo, type Counters, checkCounterName, MAX_COUNTERS } from './counters.ts';

/** The sets of label values that one thread has room for. Their counts follow those of the plain counters. */
export const MAX_LABEL_SETS = 4096;
/** Each has one more place, for the sets that found no room. */
export const MAX_LABELLED_COUNTERS = 64;
const MOST_LABELS = 8;
const LONGEST_VALUE = 256;
const OVERFLOW = '(other)';

function checkLabels(name: string, labels: readonly string[]): void {
  const counter = `the counter "${name}"`;
  if (!Array.isArray(labels) || labels.length === 0 || labels.length > MOST_LABELS)
    throw new UserError(`${counter} needs a list of 1 to ${MOST_LABELS} label names`);
  labels.forEach((label, index) => {
    if (typeof label !== 'string' || !/^[a-z][a-z\d_]{0,63}$/.test(label))
      throw new UserError(
        `${show(label)} cannot name a label. Use lower-case letters, digits and underscores`,
      );
    // The metrics add "thread".
    if (label === 'thread' || labels.indexOf(label) < index)
      throw new UserError(`${counter} has the label "${label}" already. Choose another name`);
  });
}

/** One packet thread's counters with labels. `announce` tells the controller of each new set of values. */
export class LabelledCounters {
  private readonly declared: Pick<CounterInfo, 'plugin' | 'name'>[] = [];
  private sets = 0;
  private nextIndex = MAX_COUNTERS;

  constructor(
    private readonly plain: Counters,
    private readonly announce: (info: CounterInfo) => void,
  ) {}

  /** A name is for one metric, so no two counters of a plugin may share it. */
  checkNames(plugin: string): void {
    const own = this.declared.filter((each) => each.plugin === plugin).map(({ name }) => name);
    const plain = this.plain.declared.filter((each) => each.plugin === plugin && each.kind !== 'drop');
    const twice = own.find((name, i) => own.indexOf(name) < i || plain.some((each) => each.name === name));
    if (twice) throw new UserError(`it has two counters named "${twice}". Rename one`);
  }

  declare(
    info: Pick<CounterInfo, 'plugin' | 'name' | 'help'>,
    labels: readonly string[],
    warn: (message: string) => void,
  ): LabelledCounter {
    const { name } = info;
    checkCounterName(name);
    checkLabels(name, labels);
    if (this.declared.push(info) > MAX_LABELLED_COUNTERS)
      throw new UserError(`a packet thread has room for ${MAX_LABELLED_COUNTERS} counters with labels`);

    const cells = new Map<string, Cell>();
    const cellFor = (values: readonly string[]): Cell => {
      const key = JSON.stringify(values);
      const known = cells.get(key);
      if (known) return known;
      const index = this.nextIndex++;
      const named = Object.fromEntries(labels.map((label, i) => [label, values[i]]));
      this.announce({ ...info, kind: 'counter', index, labels: named });
      const cell = new Cell(this.plain.values, index);
      cells.set(key, cell);
      return cell;
    };
    let overflow: Cell | undefined;
    return {
      with: (given) => {
        const values = labels.map((label) => given?.[label]);
        const bad = values.findIndex((value) => typeof value !== 'string' || value.length > LONGEST_VALUE);
        if (bad >= 0) {
          const needs = `needs text of at most ${LONGEST_VALUE} characters, not ${show(values[bad])}`;
          throw new UserError(`the label "${labels[bad]}" of the counter "${name}" ${needs}`);
        }
        if (cells.has(JSON.stringify(values)) || this.sets++ < MAX_LABEL_SETS) return cellFor(values);
        if (!overflow)
          warn(
            `all ${MAX_LABEL_SETS} sets of labels are in use, so "${name}" counts new ones as "${OVERFLOW}"`,
          );
        overflow ??= cellFor(labels.map(() => OVERFLOW));
        return overflow;
      },
    };
  }
}
