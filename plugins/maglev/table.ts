// The lookup table of the paper's section 3.4. Balancers of every version must agree: see docs/mapping.md.
import { hashBytes, type Member } from '../../core/index.ts';

const EMPTY = -1;
const OFFSET_SEED = 1;
const SKIP_SEED = 2;
/** The fill pauses after about this many steps. */
const STEPS_A_SLICE = 1 << 17;

/** A backend's permutation of the slots, and its share of the turns. */
export interface Contender {
  readonly offset: number;
  readonly skip: number;
  /** Above 0. */
  readonly weight: number;
  /** What its slots hold. */
  readonly value: number;
}

/** The members that take slots, in the order of their turns. `members` are sorted by name. */
export function contendersOf(
  members: readonly Member[],
  size: number,
  valueFor: (member: Member) => number,
): Contender[] {
  return members
    .filter(({ weight }) => weight > 0)
    .sort((a, b) => b.weight - a.weight)
    .map((member) => {
      const name = Buffer.from(member.name);
      return {
        offset: hashBytes(name, OFFSET_SEED) % size,
        skip: (hashBytes(name, SKIP_SEED) % (size - 1)) + 1,
        weight: member.weight,
        value: valueFor(member),
      };
    });
}

/** Fills a table of prime length, a slice at a time. */
export class TableFill {
  private readonly next: Int32Array;
  private readonly skip: Int32Array;
  private readonly value: Int32Array;
  // Contenders of equal weight form a class. A round looks at classes, so rare turns cost little.
  private readonly classEnd: Int32Array;
  private readonly classWeight: Int32Array;
  private readonly credit: Int32Array;
  private unfilled: number;

  /** `contenders` are sorted with the heaviest first. */
  constructor(
    private readonly slots: Int32Array,
    contenders: readonly Contender[],
  ) {
    this.next = Int32Array.from(contenders.map(({ offset }) => offset));
    this.skip = Int32Array.from(contenders.map(({ skip }) => skip));
    this.value = Int32Array.from(contenders.map(({ value }) => value));
    const ends = contenders.flatMap(({ weight }, i) => (weight === contenders[i + 1]?.weight ? [] : i + 1));
    this.classEnd = Int32Array.from(ends);
    this.classWeight = this.classEnd.map((end) => contenders[end - 1].weight);
    // With this much credit, everyone has a turn in the first round.
    this.credit = this.classEnd.map(() => this.classWeight[0] - 1);
    this.unfilled = contenders.length > 0 ? slots.length : 0;
    slots.fill(EMPTY);
  }

  /** Plays some rounds. Returns true when the table is full. */
  advance(): boolean {
    const { classEnd, classWeight, credit } = this;
    for (let steps = 0; steps < STEPS_A_SLICE && this.unfilled > 0; steps += classEnd.length) {
      for (let c = 0; c < classEnd.length; c++) {
        credit[c] += classWeight[c];
        if (credit[c] < classWeight[0]) continue;
        credit[c] -= classWeight[0];
        const first = c === 0 ? 0 : classEnd[c - 1];
        const turns = Math.min(classEnd[c] - first, this.unfilled);
        steps += this.takeTurns(first, first + turns);
        this.unfilled -= turns;
      }
    }
    return this.unfilled === 0;
  }

  /** Each contender takes the first empty slot of its permutation. Returns how many slots were tried. */
  private takeTurns(first: number, end: number): number {
    const { slots, next, skip, value } = this;
    const size = slots.length | 0;
    let tried = 0;
    for (let i = first; i < end; i++) {
      const back = (skip[i] - size) | 0;
      let slot = next[i];
      while (slots[slot] !== EMPTY) {
        // (slot + skip) mod size, with no branch for the processor to guess wrong.
        slot = (slot + back) | 0;
        slot = (slot + ((slot >> 31) & size)) | 0;
        tried = (tried + 1) | 0;
      }
      slots[slot] = value[i];
      next[i] = slot;
    }
    return tried;
  }
}

/** A whole table at once. With no contenders every slot is -1. */
export function fillTable(size: number, contenders: readonly Contender[]): Int32Array {
  const slots = new Int32Array(size);
  const fill = new TableFill(slots, contenders);
  while (!fill.advance());
  return slots;
}
