// Finds what a new evaluation of a script would change in the plugins that run.
import { setTimeout } from 'node:timers/promises';
import { inSlices, type Steps } from '../../platform/steps.ts';

/** A function or a value, as it stood when its script had just run. */
export interface Reached {
  /** An object that two evaluations share belongs to the process, so no reload has changed it. */
  readonly object?: object;
  /** All that there is to compare, apart from the parts. Undefined if it was not read, as past the budget. */
  readonly text: string | undefined;
  /** Where two texts are equal, the parts correspond. Their labels are pieces of a path, for messages. */
  readonly parts?: readonly (readonly [label: string, value: Reached])[];
}

/** The plugins that a script itself defines for a shard, by name. */
export type OwnPlugins = ReadonlyMap<string, Reached>;

export interface Comparison {
  /** For each plugin that has changed, the way to the change, such as `forward → isSmall → limit`. */
  readonly changes: Map<string, string>;
  /** The plugins that reach more than was read. */
  readonly unsure: string[];
}

interface Differences {
  /** The values of the second snapshot that differ, nearest first, each with its path. */
  readonly paths: Map<Reached, string>;
  isComplete: boolean;
}

function* differences(first: Reached, second: Reached): Steps<Differences> {
  const found: Differences = { paths: new Map(), isComplete: true };
  const paired = new Map<Reached, Set<Reached>>();
  const pairs: [Reached, Reached, string][] = [[first, second, '']];
  for (const [a, b, path] of pairs) {
    if (a.object !== undefined && a.object === b.object) continue;
    if (a.text === undefined || b.text === undefined) found.isComplete = false;
    else if (a.text !== b.text || a.parts?.length !== b.parts?.length) {
      if (!found.paths.has(b)) found.paths.set(b, path);
    } else if (b.parts && !paired.get(b)?.has(a)) {
      paired.set(b, (paired.get(b) ?? new Set<Reached>()).add(a));
      for (const [i, [label, part]] of b.parts.entries())
        pairs.push([a.parts?.[i][1] as Reached, part, path + label]);
    }
    yield;
  }
  return found;
}

/** The times at which to evaluate a script again, so that a clock which it reads has moved on. */
function timesToEvaluate(bundle: string): number[] {
  const now = Date.now();
  return /\bDate\b/.test(bundle) ? [now + 2, now + 1002 - (now % 1000)] : [now];
}

/**
 * A value that differs each time that the same script runs, such as the time or a random number, is no change.
 * `evaluateAgain` shows which those are. It is called only if something differs, and gives nothing if it fails.
 */
export async function comparePlugins(
  running: OwnPlugins,
  next: OwnPlugins,
  bundle: string,
  evaluateAgain: () => Promise<OwnPlugins | undefined>,
): Promise<Comparison> {
  const { changes, unsure }: Comparison = { changes: new Map(), unsure: [] };
  const suspects = new Map<string, Map<Reached, string>>();
  for (const name of new Set([...running.keys(), ...next.keys()])) {
    const [before, after] = [running.get(name), next.get(name)];
    if (!before || !after) {
      changes.set(name, '');
      continue;
    }
    const { paths, isComplete } = await inSlices(differences(before, after));
    if (paths.size > 0) suspects.set(name, paths);
    if (!isComplete) unsure.push(name);
  }
  for (const time of timesToEvaluate(bundle)) {
    if (suspects.size === 0) break;
    await setTimeout(Math.max(0, time - Date.now()));
    const again = await evaluateAgain();
    for (const [name, paths] of suspects) {
      const other = again?.get(name);
      if (!other) continue;
      const unsteady = await inSlices(differences(other, next.get(name) as Reached));
      for (const value of unsteady.paths.keys()) paths.delete(value);
      if (paths.size === 0) suspects.delete(name);
    }
  }
  for (const [name, paths] of suspects) changes.set(name, paths.values().next().value as string);
  return { changes, unsure };
}
