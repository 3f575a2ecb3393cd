// Times the build of a lookup table, beside a plain C version. Usage: npm run bench -- table
import { columns } from '../cli/columns.ts';
import { compileNative } from '../linux/compile.ts';
import { contendersOf, TableFill } from '../plugins/maglev/table.ts';
import { equalBackends } from './backends.ts';
import { Program } from './program.ts';
import { spreadText } from './report.ts';
import { ratioOf, spreadOf } from './statistics.ts';

const WARM_UP = 20;
const ROUNDS = 41;
const members = equalBackends(1000);
const indexes = new Map(members.map((member, index) => [member, index]));
const binary = compileNative({
  name: 'bench-table',
  folder: 'bench/native',
  sources: ['table.c'],
  kind: 'program',
});
const inC = new Program('The table in C', [binary, ...members.map(({ name }) => name)]);

const rows = [['Slots', 'Ours, ms', 'C, ms', 'Ours ÷ C']];
for (const size of [65_537, 655_373]) {
  const slots = new Int32Array(size);
  const ours: number[] = [];
  const theirs: number[] = [];
  for (let round = -WARM_UP; round < ROUNDS; round++) {
    const began = performance.now();
    const fill = new TableFill(
      slots,
      contendersOf(members, size, (member) => indexes.get(member) as number),
    );
    while (!fill.advance());
    const took = performance.now() - began;
    inC.send(`${size}`);
    const { milliseconds, sum } = await inC.next();
    if (sum !== slots.reduce((total, slot) => (Math.imul(total, 31) + slot) >>> 0, 0))
      throw new Error('The tables differ');
    if (round < 0) continue;
    ours.push(took);
    theirs.push(milliseconds as number);
  }
  rows.push([
    `${size}`,
    ...[spreadOf(ours), spreadOf(theirs), ratioOf(ours, theirs)].map((each) => spreadText(each, 2) as string),
  ]);
}
await inC.kill();
process.stdout.write(
  `${columns(rows)}\nMedians of ${ROUNDS} rounds for 1,000 backends, with the quartiles in brackets.\n`,
);
