// Watches a balancer's memory, and its packet thread's garbage collections, over a long run.
// Usage: npm run bench -- soak [minutes]
import { setTimeout } from 'node:timers/promises';
import { commandPath } from '../core/package-root.ts';
import { maglev } from './forwarders.ts';
import { Rig } from './rig.ts';
import { scenario } from './scenarios.ts';
import { chooseCpus, scratchFolder } from './session.ts';

const minutes = Number(process.argv[2] ?? 30);
const PACKETS_A_SECOND = 200_000;

/** Reports the packet thread's collections each minute. The report itself allocates a little. */
const WATCHER = `definePlugin({ name: 'watch-heap', forward({ hooks, log }) {
  const profiler = new (require('node:v8').GCProfiler)();
  let minute = 0;
  profiler.start();
  hooks.tick.tap('watch-heap', ({ seconds }) => {
    if (seconds < 60 * (minute + 1)) return;
    minute++;
    log.info('heap', { pauses: profiler.stop().statistics.map(({ cost }) => cost) });
    profiler.start();
  });
} })()`;

const rig = new Rig(scratchFolder(), chooseCpus());
const [lane] = await rig.add(scenario('soak', { flows: 1_000_000, flood: true, plugins: [WATCHER] }), [
  maglev('maglev', commandPath),
]);
await lane.prepare(1);
lane.program.signal('SIGCONT');

console.log('Minute  Reloads  Resident MB  Collections  Longest µs');
for (let minute = 1; minute <= minutes; minute++) {
  // Two minutes of steady state, then two with a reload each second.
  const reloading = (minute - 1) % 4 >= 2;
  let reloads = 0;
  let report: { pauses: number[] } | undefined;
  void lane.program
    .next(({ msg }) => msg === 'heap')
    .then((message) => {
      report = message as { pauses: number[] };
    });
  while (!report) {
    if (reloading) lane.reload();
    reloads += Number(reloading);
    for (const pattern of ['random', 'flood']) await lane.run(pattern, PACKETS_A_SECOND / 2, 10, 251);
    await setTimeout(1000);
  }
  const { pauses } = report as { pauses: number[] };
  const row = [
    minute,
    reloads,
    (lane.program.residentBytes() / 2 ** 20).toFixed(1),
    pauses.length,
    Math.max(0, ...pauses).toFixed(0),
  ];
  console.log(row.map((cell, column) => `${cell}`.padEnd([8, 9, 13, 13, 0][column])).join(''));
}
await rig.close();
