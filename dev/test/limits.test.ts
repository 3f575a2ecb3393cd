// What is past a limit is refused in one line, by a command with a small heap.
import { execFileSync, spawn } from 'node:child_process';
import { readFileSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test, vi } from 'vitest';
import { limits } from '../../core/config/limits.ts';
import { logTo } from '../../platform/log.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { readNamedFile } from '../../runtime/config/named-file.ts';
import { resolveConfig, resolveInSlices } from '../../runtime/config/resolve.ts';
import { parseAside } from '../../runtime/config/text.ts';
import { prepare } from '../../runtime/control/prepare.ts';
import { Simulation } from '../../runtime/offline/simulation.ts';
import { scratch } from './support/command.ts';
import { A, backendFor, configWith, range, segment, startRig, V } from './support/scenario.ts';

const smallHeap = { NODE_OPTIONS: '--max-old-space-size=256' };
const named = (count, make) => Object.fromEntries(range(count).map((i) => [`n${i}`, make(i)]));
const addressAt = (i) => `10.${i >> 16}.${(i >> 8) & 255}.${i & 255}`;
const levels = (make) =>
  `a0: &a0 { x: 1 }\n${range(40, 1)
    .map((i) => `a${i}: &a${i} ${make(`*a${i - 1}`)}\n`)
    .join('')}`;
/** 4 GiB of zeros. */
const gzipBomb = Buffer.concat(range(4096).fill(gzipSync(Buffer.alloc(2 ** 20))));
const oddPorts = range(32_768).map((i) => 2 * i + 1);

test.each([
  ['an alias bomb', 'c.yaml', levels((a) => `[${a}, ${a}, ${a}]`), 'with every alias written out'],
  ['a merge-key bomb', 'c.yaml', levels((a) => `{ l: { <<: ${a} }, r: { <<: ${a} } }`), 'limit of'],
  ['a gzip bomb', 'c.json', gzipBomb, 'unpacks past the limit of 64 MiB'],
  [
    'tables that only all threads together make too large',
    'c.json',
    JSON.stringify(
      configWith([A], {
        cpus: range(12),
        plugins: [{ use: 'conntrack', options: { capacity: 64_000_000 } }],
      }),
    ),
    'plugin "conntrack": the tables of all threads are past the limit of 64 GiB',
  ],
])('check refuses %s', async (_, file, content, message) => {
  const { maglev, path } = scratch();
  writeFileSync(path(file), content);
  const { status, stderr } = await maglev(['check', file], smallHeap);
  expect([status, stderr.split('\n')]).toEqual([1, [expect.stringContaining(message), '']]);
});

test.each([
  [
    'ports and ranges in all VIPs',
    { vips: named(2, () => ({ address: V, port: Array(limits.ports / 2 + 1).fill(80), pools: [] })) },
  ],
  [
    'pool names in all VIPs',
    { vips: { www: { address: V, port: 80, pools: Array(limits.poolNames + 1).fill('web') } } },
  ],
  ['prefixes in all groups', { prefixGroups: { edge: { prefixes: Array(limits.prefixes + 1).fill(V) } } }],
])('there is a limit on %s', (what, data) => {
  const source = { file: 'c', data: { pools: {}, vips: {}, ...data } };
  expect(() => resolveConfig(source, { catalogue })).toThrow(what);
});

test('a config is never an endless file, and a huge one is not read', async () => {
  const { maglev, path } = scratch({ 'huge.json': '' });
  symlinkSync('/dev/zero', path('zero.json'));
  execFileSync('mkfifo', [path('fifo.ts')]);
  truncateSync(path('huge.json'), 2 ** 34);
  const results = await Promise.all(
    ['zero.json', 'fifo.ts', 'huge.json'].map((file) => maglev(['check', file], smallHeap)),
  );
  expect(results.map(({ stderr }) => stderr.split(/\. |\n/)[0])).toEqual([
    'zero.json: is not a regular file',
    'fifo.ts: is not a regular file',
    'huge.json: is past the limit of 64 MiB',
  ]);
});

test('a gzipped capture replays, and gigabytes of zeros after it are refused', async () => {
  const { maglev, path } = scratch({
    'maglev.config.json': configWith([A]),
    'in.pcap': [segment(1000, 'S')],
  });
  writeFileSync(path('in.gz'), Buffer.concat([gzipSync(readFileSync(path('in.pcap'))), gzipBomb]));
  const { stdout, stderr } = await maglev(
    ['replay', '--in', 'in.gz', '--out', 'out.pcap', '--json'],
    smallHeap,
  );
  expect(JSON.parse(stdout)).toMatchObject({ received: 1, sent: 1 });
  expect(stderr).toContain('only zeros where a packet should start');
});

test('a token may come from a slow pipe, but not from an endless or silent file', () => {
  const { path } = scratch();
  execFileSync('mkfifo', [path('fifo')]);
  expect(() => readNamedFile('/dev/zero', 'token file')).toThrow('past the limit of 1 MiB');
  expect(() => readNamedFile(path('fifo'), 'token file')).toThrow('is empty');
  const script = 'exec 3<>fifo; printf sec >&3; : > ready; sleep 0.3; printf ret >&3';
  const writer = spawn('sh', ['-c', script], { cwd: path('.') });
  onTestFinished(() => void writer.kill());
  execFileSync('sh', ['-c', 'until [ -e ready ]; do sleep 0.01; done'], { cwd: path('.') });
  expect(readNamedFile(path('fifo'), 'token file').toString()).toBe('secret');
});

test('timers run while a running balancer reads a large config', async () => {
  const data = configWith(range(30_000, 1).map(addressAt));
  const text = JSON.stringify(data, null, 2);
  let turns = 0;
  const timer = setInterval(() => turns++, 1);
  onTestFinished(() => clearInterval(timer));
  expect(await parseAside(text, undefined, 'c')).toEqual(data);
  expect(turns).toBeGreaterThan(1);
  turns = 0;
  const { config } = await resolveInSlices({ file: 'c', data }, { catalogue });
  expect(turns).toBeGreaterThan(1);
  expect(config.vips[0].members).toHaveLength(30_000);
  await expect(parseAside(gzipSync('a: 1\na: 2'), undefined, 'c')).rejects.toMatchObject({
    name: 'ConfigError',
    message: 'c:2: duplicate key "a". Remove or rename one',
  });
});

test('ports are matched when there are more than the exact table holds', async () => {
  const vips = named(3, (i) => ({
    address: addressAt(i + 1),
    port: oddPorts,
    protocol: ['tcp', 'udp', 'sctp'],
    pools: ['web'],
  }));
  const rig = await startRig(configWith(['198.51.100.1'], { vips }));
  const backendAt = (port) => backendFor(rig, segment(1000, 'S', { to: addressAt(3), port }));
  expect([1, 2, 65_534, 65_535].map(backendAt)).toEqual([
    '198.51.100.1',
    undefined,
    undefined,
    '198.51.100.1',
  ]);
});

test('check gives the memory of the tables, and tables of many sizes waste none', async () => {
  const isPrime = (n) => range(100, 2).every((divisor) => n % divisor !== 0);
  const sizes = range(2000, 8000).filter(isPrime);
  const vips = named(sizes.length, (i) => ({
    address: addressAt(i + 1),
    port: 80,
    pools: ['web'],
    tableSize: sizes[i],
  }));
  const { maglev } = scratch({ 'c.json': configWith([A], { vips, disable: ['conntrack'] }) });
  expect((await maglev(['check', 'c.json'])).stdout).toMatch(/^Tables +17 MiB when full$/m);
});

test('a balancer warns once if its tables would outgrow its cgroup', async () => {
  const limit = vi.spyOn(process, 'constrainedMemory').mockReturnValue(64 * 2 ** 20);
  onTestFinished(() => limit.mockRestore());
  const lines = [];
  const resolve = () => resolveConfig({ file: 'c', data: configWith([A]) }, { catalogue });
  const { control } = prepare(resolve, { log: logTo((_, line) => lines.push(line)), live: true });
  await new Simulation(control, () => {}).start();
  await control.reconfigure(resolve());
  expect(lines).toEqual([
    expect.stringMatching(/^the tables take \d+ MiB when full, and this process may use 64 MiB/),
  ]);
});

test('the manual states every limit of the core', () => {
  const page = readFileSync(new URL('../../docs/reference/limits.md', import.meta.url), 'utf8');
  const units = { MiB: 2 ** 20, GiB: 2 ** 30, s: 1, '': 1 };
  const rows = page.split('## Packets')[0].matchAll(/\| ([\d,]+) ?(MiB|GiB|s|) +\|$/gm);
  const stated = [...rows].map(([, figure, unit]) => Number(figure.replaceAll(',', '')) * units[unit]);
  expect(stated.sort()).toEqual(Object.values(limits).sort());
});
