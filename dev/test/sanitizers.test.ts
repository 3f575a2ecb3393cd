// The native code under AddressSanitizer and UBSan, on each kind of port. A report ends the process that makes it.
import { execFileSync, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { compileDpdkAddon } from '../../platform/dpdk/addon.ts';
import { compileSystemAddon, system } from '../../platform/linux/system.ts';
import { commandPath, packageRoot } from '../../platform/package-root.ts';
import { words } from '../../platform/packets-ip.ts';
import { maglev } from '../bench/forwarders.ts';
import { Rig } from '../bench/rig.ts';
import { scenario } from '../bench/scenarios.ts';
import { seeded } from '../bench/seeded.ts';
import { mutate } from '../fuzz/mutate.ts';
import { repairFrame } from '../fuzz/repair-packet.ts';
import { cutsOf } from '../fuzz/target.ts';
import { traffic } from '../fuzz/traffic.ts';
import { url } from './lab-support.ts';
import { scratch, startRun } from './support/command.ts';
import { createPair, HOST, openWire, PEER, serveOn } from './support/ports.ts';
import { A, configWith, range, segment } from './support/scenario.ts';

const sanitize = join(packageRoot, 'dev/fuzz/sanitize');
const [CFLAGS, LD_PRELOAD] = `${execFileSync(sanitize, ['printenv', 'CFLAGS', 'LD_PRELOAD'])}`.split(/[\n:]/);
/** Without the stacks of allocations, which slow Node's start by half. */
const ASAN_OPTIONS = 'detect_leaks=0:malloc_context_size=0:quarantine_size_mb=8';
/** The script's settings without its shell, which would come between a test and the balancer's signals. */
const prefix = ['env', `CFLAGS=${CFLAGS}`, `LD_PRELOAD=${LD_PRELOAD}`, `ASAN_OPTIONS=${ASAN_OPTIONS}`];

let addons: string[];
beforeAll(() => {
  vi.stubEnv('CFLAGS', CFLAGS);
  addons = [compileDpdkAddon(), compileSystemAddon()];
  vi.unstubAllEnvs();
});

/** The fuzzer's seeds, and mutations of them that a link will carry. */
function oddFrames(longest) {
  const random = vi.spyOn(Math, 'random').mockImplementation(seeded(1));
  const seeds = traffic();
  const mutated = range(1000).flatMap((i) =>
    mutate([seeds[i % seeds.length][0]], seeds, { longest, repair: repairFrame }),
  );
  random.mockRestore();
  return [...seeds.flat(), ...mutated].filter(({ length }) => length >= 18 && length <= longest);
}

/** Starts a balancer with two threads, whose plugin commits the misuses that these lists hold. */
function start(settings, lists, host) {
  const service = { port: 80, protocol: ['tcp', 'udp'], pools: ['web'], fragments: true };
  const vips = {
    odd: { address: '203.0.113.1', ...service },
    odd6: { address: '2001:db8:f::1', ...service },
  };
  const config = configWith([A], { nextHopMac: PEER.mac, cpus: [0, 0], vips, ...settings });
  const script = `
    import { definePlugin } from 'maglev-lb';
    import { steering } from 'maglev-lb/plugins';
    import { misuser, REFUSED, SCRIBBLE, SURVIVED } from ${JSON.stringify(join(packageRoot, 'dev/test/support/misuse.ts'))};
    const misuses = [${lists}].flat();
    const oneQueue = (controller) => controller.limitQueues(1);
    const plugin = misuses.length > 0 ? definePlugin({ ...misuser(misuses), control: oneQueue }) : steering;
    export default { ...${JSON.stringify(config)}, plugins: [plugin()] };`;
  return startRun([scratch({ 'config.ts': script }).path('config.ts')], {
    spawn: (command, options) => host.spawn([...prefix, ...command], options),
  });
}

async function expectCleanStop(run) {
  const { status, counters, dropped, buffersInUse } = await run.stop();
  expect({ status, buffersInUse }).toEqual({ status: 0, buffersInUse: 0 });
  const left = Object.values(dropped).reduce((a, b) => a + b, counters.sent + counters.passed);
  expect(left).toBe(counters.received + counters.emitted);
  return { ...counters, ...dropped };
}

/** Sends a segment over and over until it comes back in a tunnel, as all that went before it has by then. */
function expectForwarding(wire, length = 60) {
  const frame = segment(7, 'S', { length });
  return vi.waitFor(
    () => {
      wire.send([frame]);
      expect(wire.frames.some((sent) => sent.includes(frame.subarray(14)))).toBe(true);
    },
    { timeout: 60_000, interval: 20 },
  );
}

/** Sends small batches until the plugin has committed its last misuse. */
async function feedMisuses(wire, run) {
  const feed = setInterval(() => wire.send(range(4).map((port) => segment(port))), 1);
  await run.logged(/^misused$/).finally(() => clearInterval(feed));
}

test('the script builds with both sanitizers, lets curl start, and fails on a report though its command succeeds', () => {
  for (const addon of addons)
    expect(`${execFileSync('nm', ['-D', addon])}`).toMatch(/__asan_report.*__ubsan_handle/s);
  const { folder } = scratch({
    'bad.c': 'int main(int count) { char *p = __builtin_malloc(count); return p[1]; }',
  });
  const result = spawnSync(sanitize, ['sh', '-c', 'curl --version && cc $CFLAGS bad.c && ./a.out; true'], {
    cwd: folder,
    encoding: 'utf8',
    timeout: 60_000,
  });
  expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining('heap-buffer-overflow') });
});

test('the addons refuse wrong arguments, and wrong buffers, offsets, lengths and counts in their lists', () => {
  const script = join(packageRoot, 'dev/test/support/addon-misuse.cjs');
  const result = spawnSync(prefix[0], [...prefix.slice(1), process.execPath, script, ...addons], {
    encoding: 'utf8',
  });
  expect(result).toMatchObject({ stderr: '', stdout: 'all refused\n', status: 0 });
});

test('finishing a checksum touches nothing outside the frame, however it is cut or mutated', () => {
  const short = traffic()
    .flat()
    .filter(({ length }) => length < 200);
  const frames = [...oddFrames(1500), ...short.flatMap((frame) => cutsOf(frame, repairFrame))];
  const script = 'cc $CFLAGS $(pkg-config --cflags libdpdk) "$0" && ./a.out';
  const result = spawnSync(sanitize, ['sh', '-c', script, join(packageRoot, 'dev/fuzz/checksum.c')], {
    cwd: scratch().folder,
    input: Buffer.concat(frames.flatMap((frame) => [words(frame.length), frame])),
    encoding: 'utf8',
  });
  expect(result).toMatchObject({ stderr: '', stdout: `${frames.length} frames\n`, status: 0 });
});

test('af_xdp takes odd frames and jumbo frames, and steers them through rings', async () => {
  const { host, peer } = await createPair({ both: { queues: 2, mtu: 9000 } });
  const wire = openWire(peer);
  const run = await start({ port: { interface: 'eth0', driver: 'af_xdp' } }, '', host);
  wire.send(oddFrames(9000));
  await expectForwarding(wire, 8000);
  expect((await expectCleanStop(run))['steering.steered']).toBeGreaterThan(200);
});

test('af_packet takes odd frames, and outlives a plugin that spoils columns and writes all over the pool', async () => {
  const { host, peer } = await createPair();
  const wire = openWire(peer);
  const run = await start(
    { port: { interface: 'eth0', driver: 'af_packet' } },
    'SCRIBBLE, SURVIVED, SCRIBBLE',
    host,
  );
  await feedMisuses(wire, run);
  wire.send(oddFrames(1500));
  await expectForwarding(wire);
  expect((await expectCleanStop(run))['plugin-error']).toBeGreaterThan(0);
});

test("a DPDK device outlives a plugin's wrong numbers, and its TAP interface carries odd frames and TCP", async () => {
  const { host, peer } = await createPair({ own: { addresses: [], mac: '02:00:00:00:00:aa' } });
  const wire = openWire(peer);
  const tap = { name: 'port0', addresses: [`${HOST[4]}/24`] };
  const run = await start(
    { port: { vdev: `net_tap0,iface=wire0,mac=${HOST.mac}`, tap } },
    'REFUSED, SURVIVED',
    host,
  );
  await host.ip(
    'link add cable type bridge mcast_snooping 0',
    'link set wire0 address 02:00:00:00:01:00 master cable',
    'link set eth0 master cable',
    'link set cable arp off up',
  );
  await feedMisuses(wire, run);
  await serveOn(host, 22, 'the host');
  expect(await peer.exec(['curl', '-sSf', '-m', '30', url(HOST[4], 22)])).toBe('the host');
  wire.send(oddFrames(1500));
  await expectForwarding(wire);
  const end = await expectCleanStop(run);
  expect(Math.min(end.passed, end['plugin-error'])).toBeGreaterThan(10);
});

test('memif carries checked flows at full rate', async () => {
  const [generator, forwarder = generator] = system().getAffinity();
  const rig = new Rig(scratch().folder, { generator, forwarder });
  onTestFinished(() => rig.close());
  const plain = maglev('maglev', commandPath);
  const sanitized = { ...plain, command: (seat) => [...prefix, ...plain.command(seat)] };
  const [lane] = await rig.add(scenario('sanitized', { capacity: 10_000 }), [sanitized]);
  await lane.prepare(0.1);
  expect(await lane.finish()).toMatchObject({ backends: 100, flows: 1000 });
});
