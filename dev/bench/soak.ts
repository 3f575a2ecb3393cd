// Runs a balancer under every kind of churn at once, and fails if it grows. af_xdp needs root.
// Usage: npm run bench -- soak [--minutes 60] [--pace 1] [--pauses] [--driver af_xdp]
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { columns } from '../../platform/columns.ts';
import { chooseCpus, scratchFolder } from './session.ts';
import { spreadOf } from './statistics.ts';
import { type Chore, choresOf, configAt, startBackends } from './stress/churn.ts';
import { offer } from './stress/generator.ts';
import { growthOf } from './stress/growth.ts';
import { pluginLoads } from './stress/plugin-loads.ts';
import { chooseDrivers, judge, MEGABYTE, numberFrom } from './stress/program.ts';
import { LOSSES, Stand, type Usage } from './stress/stand.ts';
import { amongWatched, fragments, oversize, shortFlows, strays, syns } from './stress/traffic.ts';

const PACKETS_A_SECOND = 5000;
const SAMPLES = 60;

type Sample = Usage & { readonly held: number; readonly flows: number };

/** `allowed` is how far the floor may rise. Those without it are only shown. */
const GAUGES: { name: string; read(sample: Sample): number; digits?: number; allowed?: number }[] = [
  { name: 'Resident MB', read: ({ resident }) => resident / MEGABYTE, digits: 1, allowed: 8 },
  { name: 'Anonymous MB', read: ({ anonymous }) => anonymous / MEGABYTE, digits: 1, allowed: 8 },
  { name: 'Main heap MB', read: ({ heap }) => heap / MEGABYTE, digits: 2, allowed: 1 },
  { name: 'Code MB', read: ({ code }) => code / MEGABYTE, digits: 2, allowed: 4 },
  { name: 'External MB', read: ({ external }) => external / MEGABYTE, digits: 2, allowed: 1 },
  { name: 'Descriptors', read: ({ descriptors }) => descriptors, allowed: 2 },
  { name: 'Held buffers', read: ({ held }) => held, allowed: 100 },
  { name: 'Tracked flows', read: ({ flows }) => flows },
  { name: 'Packet heap MB', read: ({ threads }) => Math.max(...threads) / MEGABYTE, digits: 2 },
];

async function watch(stand: Stand, minutes: number): Promise<Sample[]> {
  const names = ['Minute', ...GAUGES.map(({ name }) => name)];
  console.log(names.join('  '));
  const samples: Sample[] = [];
  const start = performance.now();
  for (let n = 1; n <= SAMPLES; n++) {
    const minute = (n * minutes) / SAMPLES;
    await sleep(start + 60_000 * minute - performance.now());
    const { counters } = await stand.status();
    const sample = { ...(await stand.usage()), held: counters.held, flows: counters['conntrack.flows'] };
    samples.push(sample);
    const cells = [minute.toFixed(1), ...GAUGES.map(({ read, digits }) => read(sample).toFixed(digits))];
    console.log(cells.map((cell, i) => cell.padStart(names[i].length)).join('  '));
  }
  return samples;
}

async function repeat({ name, seconds, run }: Chore, end: number): Promise<[string, number]> {
  let turns = 0;
  for (; performance.now() + 1000 * seconds < end; await run(++turns)) await sleep(1000 * seconds);
  return [name, turns];
}

/** Evidence, from the balancer and from BIRD, that each kind of churn took effect. */
async function effectsOn(stand: Stand): Promise<[string, number][]> {
  const { counters, dropped, generation } = await stand.status();
  const metrics = await (await stand.request('/metrics')).text();
  const checks = (result: string): number =>
    Number(new RegExp(`^maglev_health_checks_total{result="${result}"} (\\d+)`, 'm').exec(metrics)?.[1]);
  const lost = (wanted: string): number => stand.losses.filter(({ kind }) => kind === wanted).length;
  return Object.entries({
    packets: counters.received,
    flows: counters['conntrack.created'],
    'fragmented datagrams': counters['fragments.completed'],
    orphans: dropped.find(({ reason }) => reason === 'fragment-orphan')?.packets ?? 0,
    ...Object.fromEntries(
      pluginLoads.map(({ plugin, handled }) => [`packets for ${plugin}`, counters[handled]]),
    ),
    generations: generation,
    'passed checks': checks('passed'),
    'failed checks': checks('failed'),
    ...Object.fromEntries(Object.keys(LOSSES).map((kind) => [`lost ${kind}`, lost(kind)])),
  });
}

async function describePauses(stand: Stand): Promise<string> {
  const pauses = (await (await stand.request('/api/pauses')).json()) as number[];
  if (pauses.length === 0) return 'The packet threads collected no garbage.';
  const [median, longest] = [spreadOf(pauses).median, Math.max(...pauses)].map(Math.round);
  return `The packet threads collected garbage ${pauses.length} times: the median took ${median} µs, and the longest ${longest} µs.`;
}

await judge(async (network) => {
  const text = { type: 'string' } as const;
  const { values } = parseArgs({
    options: { minutes: text, pace: text, pauses: { type: 'boolean' }, driver: text },
  });
  const pace = numberFrom(1, '--pace', values.pace ?? '1');
  const minutes = numberFrom(0.5, '--minutes', values.minutes ?? '60');
  const stand = new Stand(await network(), scratchFolder(), chooseCpus(), chooseDrivers(values.driver)[0]);
  const fixed = { cpus: [stand.cpus.generator, stand.cpus.forwarder], pauses: values.pauses };
  await stand.build();
  await startBackends(stand);
  await stand.start(configAt(0, fixed));

  const rare = [fragments, fragments, oversize, strays, ...pluginLoads.map(({ traffic }) => traffic)];
  const frames = amongWatched(9, (n) => rare[n % 75] ?? (n % 2 ? syns : shortFlows));
  const end = performance.now() + 60_000 * minutes;
  const [samples, , ...chores] = await Promise.all([
    watch(stand, minutes),
    offer(stand, frames, PACKETS_A_SECOND, 60 * minutes * PACKETS_A_SECOND).then(({ finish }) => finish()),
    ...choresOf(stand, fixed, pace).map((chore) => repeat(chore, end)),
  ]);
  await stand.waitFor('the held buffers to go', async () => (await stand.status()).counters.held === 0);
  await stand.waitFor('BGP and BFD to come back', () => stand.isPeering());
  const churn = [...chores, ...(await effectsOn(stand))];
  const faults = churn.filter(([, count]) => !(count > 0)).map(([name]) => `there were no ${name}`);

  const rows = GAUGES.flatMap(({ name, read, digits, allowed }) => {
    if (allowed === undefined) return [];
    const { before, after } = growthOf(samples.map(read));
    if (after - before > allowed) faults.push(`${name} grew by ${(after - before).toFixed(digits)}`);
    return [[name, before.toFixed(digits), after.toFixed(digits), `${allowed}`]];
  });
  console.log(`\n${columns(churn.map(([name, count]) => [name, count.toLocaleString('en')]))}`);
  console.log(columns([['Floor', 'Second quarter', 'Last quarter', 'Allowed rise'], ...rows]));
  const share =
    (samples[SAMPLES - 1].cpuSeconds - samples[0].cpuSeconds) / ((60 * minutes * (SAMPLES - 1)) / SAMPLES);
  console.log(`The balancer used ${(100 * share).toFixed(0)}% of a core.`);
  if (values.pauses) console.log(await describePauses(stand));
  return [...faults, ...(await stand.stop())];
});
