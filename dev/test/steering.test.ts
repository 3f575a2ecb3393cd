// Steering through real DPDK rings, with more packet threads than a small machine has cores.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { RING_CAPACITY } from '../../platform/dpdk/exchange.ts';
import { captureSent, until, writeConfig } from './lab-support.ts';

const VIP = '203.0.113.53';
const BACKENDS = ['198.51.100.1', '198.51.100.2', '198.51.100.3'];
const FLOOD_PORT = 5000;

// `probe` logs what it has counted. Until 600 packets have spilled, it slows the thread that owns the flood,
// by less than the watchdog allows.
const config = (drained?: string) => `
  import { defineConfig, definePlugin, Flag, parseAddress } from 'maglev-lb';
  import { steering } from 'maglev-lb/plugins';
  const BACKENDS = ${JSON.stringify(BACKENDS)};
  const probe = definePlugin({
    name: 'probe',
    control(controller) {
      const gate = controller.allocate(1);
      let ids = [];
      controller.hooks.commit.tap('probe', (build) => {
        ids = BACKENDS.map((text) => build.backendId(parseAddress(text)));
      });
      controller.hooks.start.tap('probe', () => void setInterval(() => {
        const read = (name) => controller.counters().find((counter) => counter.name === name).values;
        const sent = ids.map((id) => controller.traffic('backend', id).packets);
        controller.log.info('probe', { room: read('room'), own: read('own'), strays: read('strays'), sent });
        if (read('strays').reduce((a, b) => a + b) < 600) return;
        Atomics.store(gate, 0, 1);
        Atomics.notify(gate, 0);
      }, 50));
      return gate;
    },
    forward(pipeline, _, gate) {
      const [own, strays] = [pipeline.counter('own'), pipeline.counter('strays')];
      const room = pipeline.gauge('room');
      pipeline.hooks.tick.tap('probe', () => room.set(pipeline.batch.room[1]));
      const icmp = pipeline.dropReason('unwanted-icmp');
      pipeline.hooks.rx.tap('probe', (batch) => {
        let isFlooded = false;
        for (let i = 0; i < batch.size; i++) {
          // The client's kernel refuses the answers that come after its sockets have closed.
          if (batch.protocol[i] === 1) batch.drop(i, icmp);
          if (batch.destinationPort[i] !== 53) continue;
          (batch.flags[i] & Flag.stray ? strays : own).add(1);
          isFlooded ||= batch.ipLength[i] === 29 && !(batch.flags[i] & Flag.stray);
        }
        if (isFlooded) Atomics.wait(gate, 0, 0, 400);
      });
    },
  });
  export default defineConfig({
    cpus: [0, 0, 0, 0],
    pools: { dns: { backends: BACKENDS.map((address) => ({ address, weight: address === '${drained}' ? 0 : 1 })) } },
    vips: { dns: { address: '${VIP}', port: 53, protocol: 'udp', pools: ['dns'] } },
    plugins: [steering(), probe()],
  });`;

/** Sends rounds of numbered datagrams, one from each of a run of ports. */
const CLIENT = `
  const [first, ports, rounds, width] = process.argv.slice(1).map(Number);
  (async () => {
    const sockets = Array.from({ length: ports }, (_, i) => require('node:dgram').createSocket('udp4').bind(first + i));
    for (let round = 0; round < rounds; round++) {
      const text = String(round).padStart(width, '0').slice(-width);
      for (const socket of sockets) await new Promise((sent) => socket.send(text, 53, '${VIP}', sent));
    }
    for (const socket of sockets) socket.close();
  })();`;

let lab: Lab;
beforeAll(async () => {
  lab = await startLab({ config: writeConfig('steering', config()) });
});
afterAll(() => lab?.close());

const send = (first: number, ports: number, rounds: number, width = 4) =>
  lab.client.exec([process.execPath, '-e', CLIENT, ...[first, ports, rounds, width].map(String)]);
const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);

/** Waits until this many datagrams in all have left for backends. */
function forwarded(count: number) {
  return until(() => {
    const entry = lab.balancers[0].logs.findLast(({ msg }) => msg === 'probe');
    const counts = entry as unknown as Record<'room' | 'own' | 'strays' | 'sent', number[]>;
    expect(sum(counts.sent), JSON.stringify(counts)).toBe(count);
    return counts;
  });
}

test('flows spread over the workers, and each keeps its order', async () => {
  const read = await captureSent(lab, lab.balancers[0], async () => {
    await send(2000, 40, 20);
    const { own, strays } = await forwarded(800);
    expect(own.map((count) => count > 0)).toEqual([false, true, true, true]);
    expect([sum(own), sum(strays)]).toEqual([800, 0]);
  });
  const rows = read('gre && udp.dstport == 53', 'udp.srcport', 'udp.payload').map((row) => row.split('\t'));
  for (let port = 2000; port < 2040; port++) {
    const rounds = rows
      .filter(([from]) => from === `${port}`)
      .map(([, hex]) => Number(Buffer.from(hex, 'hex')));
    expect(rounds).toEqual(Array.from({ length: 20 }, (_, round) => round));
  }
});

test("a ring holds as many packets as the test kit's", async () => {
  await until(async () => expect((await forwarded(800)).room[2]).toBe(RING_CAPACITY));
});

test('a flood on one 5-tuple spreads, and still reaches its tracked backend after a pool change', async () => {
  const [balancer] = lab.balancers;
  const before = await forwarded(800);
  await send(FLOOD_PORT, 1, 1);
  const opened = await forwarded(801);
  const tracked = opened.sent.findIndex((count, n) => count > before.sent[n]);
  const owner = opened.own.findIndex((count, n) => count > before.own[n]);
  writeConfig('steering', config(BACKENDS[tracked]));
  balancer.signal('SIGHUP');
  await balancer.waitForLog('reloaded');

  // The flood's datagrams have one byte each.
  const count = RING_CAPACITY + 1800;
  await send(FLOOD_PORT, 1, count, 1);
  const flooded = await forwarded(801 + count);
  const spread = flooded.strays.map((strays) => (strays >= 250 ? 'many' : strays));
  expect(spread).toEqual([0, 1, 2, 3].map((thread) => (thread === 0 || thread === owner ? 0 : 'many')));
  expect(flooded.sent.map((sent, n) => sent > opened.sent[n])).toEqual(BACKENDS.map((_, n) => n === tracked));
});

test('it counts the spills, and has every buffer back', async () => {
  const stopped = await lab.balancers[0].stop();
  expect(stopped).toMatchObject({ buffersInUse: 0, counters: { 'conntrack.created': 41 } });
  expect(stopped?.counters).toSatisfy((counters) => counters['steering.spilled'] >= 600);
});
