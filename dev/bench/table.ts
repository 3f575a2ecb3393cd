// Times the build of a lookup table, beside a plain C version. Usage: npm run bench -- table
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { columns } from '../../platform/columns.ts';
import { compileNative } from '../../platform/linux/compile.ts';
import { contendersOf, TableFill } from '../../plugins/maglev/table.ts';
import { equalBackends } from './backends.ts';
import { Program } from './program.ts';
import { spreadText } from './report.ts';
import { ratioOf, spreadOf } from './statistics.ts';

const WARM_UP = 20;
const ROUNDS = 41;
const SWEEP_MILLISECONDS = 50;
const members = equalBackends(1000);
const indexes = new Map(members.map((member, index) => [member, index]));
const binary = compileNative({
  name: 'bench-table',
  folder: 'dev/bench/native',
  sources: ['table.c'],
  kind: 'program',
});
const inC = new Program('The table in C', [binary, ...members.map(({ name }) => name)]);

setFlagsFromString('--expose-gc');
const collect: () => void = runInNewContext('gc');

function timeFill(slots: Int32Array): number {
  const began = performance.now();
  const fill = new TableFill(
    slots,
    contendersOf(members, slots.length, (member) => indexes.get(member) as number),
  );
  while (!fill.advance());
  return performance.now() - began;
}

/** Reloads are rare, so a real build often comes after a full collection, which can drop compiled code. */
const CASES = [{ size: 65_537 }, { size: 655_373 }, { size: 65_537, afterCollection: true }];

const rows = [['Slots', 'Ours, ms', 'C, ms', 'Ours ÷ C']];
for (const { size, afterCollection } of CASES) {
  const slots = new Int32Array(size);
  const ours: number[] = [];
  const theirs: number[] = [];
  for (let round = -WARM_UP; round < ROUNDS; round++) {
    if (afterCollection) {
      collect();
      await sleep(SWEEP_MILLISECONDS);
    }
    const took = timeFill(slots);
    inC.send(`${size}`);
    const { milliseconds, sum } = await inC.next();
    if (sum !== slots.reduce((total, slot) => (Math.imul(total, 31) + slot) >>> 0, 0))
      throw new Error('The tables differ');
    if (round < 0) continue;
    ours.push(took);
    theirs.push(milliseconds as number);
  }
  rows.push([
    afterCollection ? `${size}, after a collection` : `${size}`,
    ...[spreadOf(ours), spreadOf(theirs), ratioOf(ours, theirs)].map((each) => spreadText(each, 2) as string),
  ]);
}
await inC.kill();
process.stdout.write(
  `${columns(rows)}\nMedians of ${ROUNDS} rounds for 1,000 backends, with the quartiles in brackets.\n`,
);
