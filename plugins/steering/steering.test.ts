import { createRig, decode, gre, type Rig, tcp } from 'maglev-lb/testing';
import { afterEach, expect, test } from 'vitest';
import { RING_CAPACITY } from '../../platform/dpdk/exchange.ts';
import { addressWords, definePlugin, parseAddress, Stage } from '../../runtime/api.ts';
import { tunnels } from '../tunnels/index.ts';
import { steering } from './index.ts';
import { steeredThread } from './workers.ts';

const VIP = { 4: '203.0.113.10', 6: '2001:db8:f::10' };
const CLIENT = { 4: '192.0.2.100', 6: '2001:db8:c::1' };
const BACKENDS = ['198.51.100.1', '198.51.100.2', '198.51.100.3', '198.51.100.4'];
const THREADS = 4;
const WORKERS = [1, 2, 3];
const range = (count: number) => Array.from({ length: count }, (_, i) => i);

const watcher = definePlugin({
  name: 'watcher',
  forward(pipeline) {
    const seen = pipeline.counter('seen');
    pipeline.hooks.rx.tap('watcher', (batch) => seen.add(batch.size));
  },
});

function config(changes = {}, backends: (string | { address: string; weight: number })[] = BACKENDS) {
  const service = { port: 80, protocol: 'tcp', pools: ['web'] } as const;
  return {
    cpus: Array(THREADS).fill(0),
    pools: { web: { backends } },
    vips: { www: { address: VIP[4], ...service }, www6: { address: VIP[6], ...service } },
    plugins: [steering(), watcher()],
    ...changes,
  };
}

function packet(sourcePort: number, sequence = 0, family: 4 | 6 = 4) {
  return tcp({ from: CLIENT[family], to: VIP[family], sourcePort, flags: 'A', payload: `${sequence}` });
}

function threadOf(sourcePort: number, family: 4 | 6 = 4) {
  const flow = {
    family: Int32Array.of(family),
    protocol: Int32Array.of(6),
    source: addressWords(parseAddress(CLIENT[family])),
    destination: addressWords(parseAddress(VIP[family])),
    sourcePort: Int32Array.of(sourcePort),
    destinationPort: Int32Array.of(80),
  };
  return steeredThread(flow, 0, THREADS);
}

let rig: Rig | undefined;
const start = async (settings = config()) => (rig = await createRig(settings));
const byThread = (name: string) => range(THREADS).map((thread) => rig?.counters(thread)[name]);
afterEach(() => {
  rig?.stop();
  rig = undefined;
});

test.each([4, 6] as const)(
  'IPv%i flows spread over the workers, each to its steeredThread',
  async (family) => {
    const rig = await start();
    const ports = range(900).map((i) => 1024 + i);
    expect(rig.send(ports.map((port) => packet(port, 0, family)))).toHaveLength(900);
    const expected = range(THREADS).map((thread) =>
      ports.filter((port) => threadOf(port, family) === thread),
    );
    expect(byThread('conntrack.created')).toEqual(expected.map(({ length }) => length));
    expect(expected[0]).toEqual([]);
    for (const worker of WORKERS) expect(expected[worker].length).toBeGreaterThan(250);
    expect(rig.counters()).toMatchObject({
      'steering.steered': 900,
      'steering.spilled': 0,
      'watcher.seen': 900,
    });
  },
);

test('a flow keeps its order while workers fall behind', async () => {
  const rig = await start();
  const frames = range(900).map((i) => packet(2000 + (i % 30), Math.floor(i / 30)));
  const sent = WORKERS.flatMap((worker, turn) => {
    rig.pause(worker);
    const out = rig.send(frames.slice(300 * turn, 300 * turn + 300));
    rig.resume(worker);
    return out;
  });
  const inner = [...sent, ...rig.advance(10)].map((frame) => decode(frame).inner);
  for (const flow of range(30)) {
    const own = inner.filter((each) => each?.sourcePort === 2000 + flow);
    expect(own.map((each) => Number(each?.payload))).toEqual(range(30));
  }
});

test('a flood on one 5-tuple spreads evenly over the other workers, and makes no entries there', async () => {
  const rig = await start();
  const owner = threadOf(5000);
  rig.pause(owner);
  expect(rig.send(Array(RING_CAPACITY + 600).fill(packet(5000)))).toHaveLength(600);
  rig.resume(owner);
  expect(rig.advance(10)).toHaveLength(RING_CAPACITY);
  expect(byThread('watcher.seen')).toEqual([0, ...WORKERS.map((w) => (w === owner ? RING_CAPACITY : 300))]);
  expect(rig.counters()).toMatchObject({ 'steering.spilled': 600, 'conntrack.created': 1 });
});

test.each([4, 6] as const)(
  'a spilled IPv%i packet reaches its backend after a pool change',
  async (family) => {
    const rig = await start();
    const frame = packet(5000, 0, family);
    const tracked = decode(rig.send(frame)[0]).destination;
    const drained = BACKENDS.map((address) => ({ address, weight: address === tracked ? 0 : 1 }));
    await rig.reload(config({}, drained));
    rig.pause(threadOf(5000, family));
    const spilled = rig.send(Array(RING_CAPACITY + 10).fill(frame));
    expect(spilled.map((each) => decode(each).destination)).toEqual(Array(10).fill(tracked));
  },
);

test('a flow stays on its thread when hashSeed changes', async () => {
  const rig = await start();
  const frames = range(60).map((i) => packet(3000 + i));
  const before = rig.send(frames);
  await rig.reload(config({ hashSeed: 7 }));
  const routes = (sent: Buffer[]) => sent.map((frame) => decode(frame).destination);
  expect(routes(rig.send(frames))).toEqual(routes(before));
  expect(rig.counters()['conntrack.created']).toBe(60);
});

test('with every ring full, packets are dropped by name', async () => {
  const rig = await start();
  for (const worker of WORKERS) rig.pause(worker);
  rig.send(Array(3 * RING_CAPACITY + 100).fill(packet(5000)));
  expect(rig.dropped()).toEqual({ 'rings-full': 100 });
});

test('a tunnelled packet goes to the thread of the flow inside', async () => {
  const rig = await start(config({ plugins: [steering(), watcher(), tunnels({ accept: '192.0.2.1' })] }));
  const frames = range(30).map((i) => packet(3000 + i));
  rig.send(frames);
  const sent = rig.send(frames.map((frame) => gre(frame, { from: '192.0.2.1', to: '192.0.2.254' })));
  expect(sent).toHaveLength(30);
  expect(rig.counters()).toMatchObject({ 'conntrack.created': 30, 'watcher.seen': 60, 'tunnels.opened': 30 });
});

test('a packet that a plugin hands to the steering thread stays there', async () => {
  const home = definePlugin({
    name: 'home',
    forward({ hooks, thread }) {
      hooks.rx.tap({ name: 'home', stage: Stage.steer + 1 }, (batch) => {
        for (let i = 0; thread > 0 && i < batch.size; i++) batch.handOver(i, 0);
      });
    },
  });
  const rig = await start(config({ plugins: [steering(), watcher(), home()] }));
  expect(rig.send(packet(5000))).toHaveLength(1);
  expect(byThread('watcher.seen')).toEqual([1, 0, 0, 0]);
});

test.each([[undefined], [[1]]])('cpus: %j is refused', async (cpus) => {
  await expect(createRig(config({ cpus }))).rejects.toThrow(/cpus: .*"steering" needs at least 2 CPUs/);
});
