// `maglev run` on DPDK's virtual devices, which need no network.
import { readdirSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { createNetwork } from '../../lab/namespace.ts';
import { system } from '../../platform/linux/system.ts';
import { commandPath } from '../../platform/package-root.ts';
import { decode, tcp, udp } from '../../testing/public.ts';
import { recordsIn, scratch, startRun } from './support/command.ts';
import { UNPRIVILEGED } from './support/linux-remote.ts';
import {
  A,
  B,
  backendsOf,
  C,
  CLIENT6,
  configWith,
  range,
  segment,
  startRig,
  V,
  V6,
} from './support/scenario.ts';

const machine = { nextHopMac: '02:00:00:00:00:02' };

/** A script config around plugins of the test's own, each given as the text of its definition. */
function scriptOf(config, ...plugins) {
  return `
    import * as v8 from 'node:v8';
    import { definePlugin, Flag } from 'maglev-lb';
    export default { ...${JSON.stringify(config)}, plugins: [${plugins.map((plugin) => `definePlugin(${plugin})()`)}] };`;
}

/** Logs "enough" each time that so many more frames have been sent. */
const tellAfter = (count) => `{
  name: 'tell',
  control(controller) {
    let next = ${count};
    const sent = () => controller.counters().find(({ name }) => name === 'sent').values.reduce((a, b) => a + b);
    controller.hooks.start.tap('tell', () => setInterval(() => {
      if (sent() < next) return;
      next = sent() + ${count};
      controller.log.info('enough');
    }, 20));
  },
}`;

/** Starts a balancer on a port that receives the frames over and over. */
async function runLooping(frames, plugins, more = {}, start = (config) => startRun([config])) {
  const files = scratch({ 'in.pcap': frames });
  const port = { vdev: `net_pcap0,rx_pcap=${files.path('in.pcap')},infinite_rx=1` };
  const write = (backends, changes = {}) =>
    files.write(
      'config.ts',
      scriptOf(configWith(backends, { ...machine, port, ...more, ...changes }), ...plugins),
    );
  write([A, B, '2001:db8:b::1']);
  return { ...files, configure: write, run: await start(files.path('config.ts')) };
}

function expectAccounted({ counters, dropped, buffersInUse }) {
  expect(Object.values(dropped).reduce((a, b) => a + b, counters.sent + counters.passed)).toBe(
    counters.received + counters.emitted,
  );
  expect(buffersInUse).toBe(0);
}

test('each packet thread serves its own queue, and sends what the pipeline in memory sends', async () => {
  const queues = [0, 1].map((queue) =>
    range(300, 1000 * queue).map((port) => segment(port, 'S', { payload: port % 1400 })),
  );
  const { path, write } = scratch({
    'in0.pcap': queues[0],
    'in1.pcap': [...queues[1], segment(1, 'S', { port: 81 })],
  });
  const vdev = `net_pcap0,${[0, 1].map((q) => `rx_pcap=${path(`in${q}.pcap`)},tx_pcap=${path(`out${q}.pcap`)}`)}`;
  write(
    'config.ts',
    scriptOf(configWith([A, B, C], { ...machine, port: { vdev }, cpus: [0, 0] }), tellAfter(600)),
  );
  const run = await startRun([path('config.ts')]);
  await run.logged(/enough/);
  const end = await run.stop();
  expect(end).toMatchObject({
    status: 0,
    counters: { sent: 600, 'conntrack.flows': 600 },
    dropped: { 'no-service': 1 },
  });
  expectAccounted(end);

  const rig = await startRig(configWith([A, B, C]));
  for (const [queue, frames] of queues.entries()) {
    const sent = (await recordsIn(path(`out${queue}.pcap`))).map(({ frame }) => frame);
    expect(backendsOf(sent)).toEqual(backendsOf(rig.send(frames)));
    expect(sent.map((frame) => decode(frame).inner.packet)).toEqual(
      frames.map((frame) => decode(frame).packet),
    );
  }
});

test('the packet thread is pinned to its CPU, and the controller keeps off it', async () => {
  const allowed = system().getAffinity();
  const { run } = await runLooping([segment(1)], [], { cpus: [allowed[0]] });
  const maskOf = (task) =>
    BigInt(
      `0x${/Cpus_allowed:\s*(\S+)/.exec(readFileSync(`/proc/${run.child.pid}/task/${task}/status`, 'utf8'))[1].replaceAll(',', '')}`,
    );
  const own = 1n << BigInt(allowed[0]);
  expect(readdirSync(`/proc/${run.child.pid}/task`).map(maskOf)).toContain(own);
  expect(maskOf(run.child.pid) & own).toBe(allowed.length > 1 ? 0n : own);
});

test('packets cross rings to a thread with no queue, and back', async () => {
  const relay = `{
    name: 'relay',
    control(controller) { controller.limitQueues(1); },
    forward({ hooks, thread }) {
      if (thread === 0) hooks.rx.tap('relay', (batch) => { for (let i = 0; i < batch.size; i++) batch.handOver(i, 1); });
    },
  }`;
  const { run } = await runLooping(
    range(50).map((port) => segment(port)),
    [relay, tellAfter(200_000)],
    { cpus: [0, 0] },
  );
  await run.logged(/enough/);
  const end = await run.stop();
  expect(end.counters['conntrack.flows']).toBeGreaterThanOrEqual(50);
  expectAccounted(end);
});

/** Flows that open, go on and end, in both families, and packets to drop. */
const mixed = range(100).flatMap((sourcePort) => [
  segment(sourcePort),
  segment(1000 + sourcePort, 'R'),
  segment(1000 + sourcePort, 'S'),
  tcp({ from: CLIENT6, to: V6, sourcePort, vlans: [1], extensions: ['destination'] }),
  udp({ from: '223.255.255.255', to: V }),
]);

test('the packet path allocates nothing once it is warm', async () => {
  // Reading the heap's size takes some bytes itself. One byte a batch would come to far more.
  const watchHeap = `{
    name: 'watch-heap',
    forward({ hooks, log }) {
      let batches = 0, clean = 0, before = 0;
      const measure = () => {
        const used = v8.getHeapStatistics().used_heap_size;
        clean = used >= before && used - before < 10_000 ? clean + 1 : 0;
        before = used;
        if (clean === 3) log.info('clean');
      };
      hooks.tx.tap('watch-heap', () => { if (++batches % 20_000 === 0) measure(); });
    },
  }`;
  const { run } = await runLooping(mixed, [watchHeap]);
  expect(await run.logged(/clean/)).toMatchObject({ plugin: 'watch-heap', thread: 0 });
});

test('V8 deoptimises nothing on the packet path once it is warm, reloads included', async () => {
  // V8 writes a trace for each thread in the working directory. The main thread's ends in -0.
  const { folder, path } = scratch();
  const node = { flags: ['--trace-deopt', '--redirect-code-traces'], cwd: folder };
  const { run, configure } = await runLooping(mixed, [tellAfter(500_000)], {}, (config) =>
    startRun([config], undefined, node),
  );
  let reloads = 0;
  async function countAfterReload(backends, more = {}) {
    configure(backends, more);
    run.child.kill('SIGHUP');
    await run.logged(/^reloaded$/, ++reloads);
    await run.logged(/enough/, run.log.filter(({ msg }) => msg === 'enough').length + 1);
    const traces = readdirSync(folder).filter((name) => !name.endsWith('-0.asm'));
    return traces.flatMap(
      (name) => readFileSync(path(name), 'latin1').match(/\[(bailout \(|marking dependent)/g) ?? [],
    ).length;
  }

  // It is warm when three reloads in a row, with packets between them, cost no deoptimisation.
  const counts = [];
  while (counts.length < 4 || counts.at(-1) > counts.at(-4)) {
    expect(reloads).toBeLessThan(25);
    counts.push(await countAfterReload([A, '2001:db8:b::1', { address: B, weight: 1 + (reloads % 2) }]));
  }
  // A path that no packet has taken yet does cost one, which shows that the trace would have told.
  expect(await countAfterReload([A], { vip: { encap: 'ipip' } })).toBeGreaterThan(counts.at(-1));
});

test("--profile logs each plugin's time a packet", async () => {
  const { run } = await runLooping(mixed, [tellAfter(100_000)], {}, (config) =>
    startRun([config, '--profile']),
  );
  await run.logged(/enough/);
  await run.stop();
  const { nanosecondsPerPacket } = await run.logged(/^profile$/);
  for (const name of ['core.parse', 'vip-match', 'conntrack', 'core.gre'])
    expect(nanosecondsPerPacket[name]).toBeGreaterThan(0);
  expect(nanosecondsPerPacket).not.toHaveProperty('tell');
});

test('reloads lose no packet, and a bad file leaves the old config serving', async () => {
  const { run, write, configure } = await runLooping(
    range(500).map((port) => segment(port)),
    [tellAfter(100_000)],
  );
  for (const round of range(10, 1)) {
    configure(round % 2 ? [A, C] : [B, { address: A, weight: 0 }]);
    run.child.kill('SIGHUP');
    await run.logged(/^reloaded$/, round);
  }
  write('config.ts', 'export default { pools: { web: { backe');
  run.child.kill('SIGHUP');
  expect((await run.logged(/reload refused/)).msg).toMatch(/config.ts:1/);
  await run.logged(/enough/, run.log.filter(({ msg }) => msg === 'enough').length + 2);
  const end = await run.stop();
  expect([end.status, end.dropped]).toEqual([0, {}]);
  expectAccounted(end);
});

describe('a faulty plugin', () => {
  const faulty = (statement) => `{
    name: 'faulty',
    forward({ hooks }) {
      let batches = 0;
      hooks.tx.tap('faulty', (batch) => { if (++batches === 500) { ${statement} } });
    },
  }`;

  test.each([
    ['throws', 'throw new Error("oops")', 256],
    ['calls process.exit', 'process.exit(0)', 256],
    ['spoils an offset and a length', 'batch.offset[0] = -5; batch.length[1] = 1e9', 2],
  ])('that %s costs those packets alone', async (_, statement, lost) => {
    const { run } = await runLooping(
      range(512).map((port) => segment(port)),
      [faulty(statement), tellAfter(200_000)],
    );
    await run.logged(/enough/);
    const end = await run.stop();
    expect([end.status, end.dropped]).toEqual([0, { 'plugin-error': lost }]);
    expectAccounted(end);
  });

  test.each([
    ['hangs', 'for (;;);', 'packet thread 0 has hung in the tx tap of the plugin "faulty"'],
    ['ends its thread', 'process.reallyExit(0)', 'packet thread 0 ended: it gave no reason'],
  ])('that %s ends the process with a failure', async (_, statement, msg) => {
    const { run } = await runLooping([segment(1)], [faulty(statement)]);
    expect((await run.ended()).status).toBe(1);
    expect(run.log).toContainEqual(expect.objectContaining({ level: 'error', msg }));
  });
});

describe('what is missing gets one line that says what to do', () => {
  const null0 = { ...machine, port: { vdev: 'net_null0' } };
  test.each([
    ['a port', {}, {}, /port: is needed to run/],
    [
      'a device',
      { ...machine, port: { vdev: 'net_nonesuch0' } },
      {},
      /net_nonesuch0.*Check the device's name/,
    ],
    [
      'an interface',
      { port: { interface: 'nonesuch0' } },
      {},
      /no interface named "nonesuch0". Use one of: lo/,
    ],
    ['a next hop', { port: null0.port }, {}, /nextHopMac: is needed/],
    [
      'a source',
      { ...null0, source: ['2001:db8::11'] },
      {},
      /source: the backend 10.0.0.1 needs an IPv4 address/,
    ],
    ['a CPU', { ...null0, cpus: [1000] }, {}, /cpus\[0\]: this process may not use CPU 1000/],
    ['DPDK', null0, { PKG_CONFIG: 'false' }, /DPDK.*apt-get install libdpdk-dev/],
    ['a compiler', null0, { CC: 'nonesuch' }, /compiler.*apt-get install gcc/],
  ])('%s', async (_, more, env, message) => {
    const { status, stderr } = await scratch({ 'maglev.config.json': configWith([A], more) }).maglev(
      ['run'],
      env,
    );
    expect([status, ...stderr.trimEnd().split('\n')]).toEqual([1, expect.stringMatching(message)]);
  });

  test('a privilege', async ({ onTestFinished }) => {
    const network = await createNetwork();
    onTestFinished(() => network.close());
    const [host, peer] = await network.addHosts('lb', 'peer');
    await network.link({ host, name: 'eth0' }, { host: peer, name: 'eth0' });
    const { path } = scratch({ 'config.json': configWith([A], { port: { interface: 'eth0' } }) });
    const { status, stderr } = await host.run([
      ...UNPRIVILEGED,
      process.execPath,
      commandPath,
      'run',
      path('config.json'),
    ]);
    expect([status, stderr]).toEqual([
      1,
      'Opening "eth0" needs CAP_NET_RAW. Run as root, or try it with "maglev lab".\n',
    ]);
  });
});
