// The short form of `npm run bench -- chaos`.
import { expect, test } from 'vitest';
import { scratchFolder } from '../../testing/scratch.ts';
import { FAULTS } from '../bench/chaos/faults.ts';
import { runChaos } from '../bench/chaos/run.ts';

const folder = scratchFolder();

test('each kind of fault takes effect, the cluster recovers, and no covered flow breaks', async () => {
  const { failure, violations, faults, tally, moved } = await runChaos({
    seed: 1,
    faults: FAULTS.length,
    folder,
  });
  expect({ failure, violations }).toEqual({ failure: undefined, violations: [] });
  expect(Object.keys(faults).sort()).toEqual(FAULTS.map(({ name }) => name).sort());
  // The oracle excuses few flows, and the load does notice a break.
  const { covered, ...excused } = tally;
  expect(covered.flows).toBeGreaterThan(
    5 * Object.values(excused).reduce((sum, { flows }) => sum + flows, 0),
  );
  expect(moved).toBeGreaterThan(100);
  expect(excused.failed.broken).toBeGreaterThan(20);
}, 400_000);
