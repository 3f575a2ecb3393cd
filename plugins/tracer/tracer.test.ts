import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { trace } from '@opentelemetry/api';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { createRig, decode, gre, icmp, tcp } from 'maglev-lb/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { definePlugin, parseAddress } from '../../runtime/api.ts';
import { conntrack, flowTables } from '../conntrack/index.ts';
import { fiveTupleSchema } from '../inspect/flow.ts';
import { steering } from '../steering/index.ts';
import { describePath, pathOf } from './commands/path.ts';
import { markedFrames } from './fixtures.ts';
import { tracer } from './index.ts';
import { Reporter } from './reporter.ts';
import { parseReport } from './wire.ts';

const KEY = 'a key that is long enough';
const ID = 'ab'.repeat(16);
const V4 = { from: '192.0.2.100', to: '203.0.113.10', port: 80 };
const V6 = { from: '2001:db8:c::1', to: '2001:db8:f::10', port: 80 };
const waitFor = (condition) => vi.waitFor(condition, { timeout: 20_000, interval: 5 });

/** A balancer in memory, whose reports go to a socket on loopback. */
async function start(options = {}, more = {}) {
  const socket = createSocket('udp4');
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  const hops = [];
  socket.on('message', (datagram) => hops.push(parseReport(datagram, options.key)));
  let controller;
  const control = (given) => {
    controller = given;
  };
  const service = {
    port: 80,
    protocol: ['tcp', 'udp', 'sctp'],
    pools: ['web'],
    fragments: true,
    tableSize: 307,
  };
  const plugins = [
    conntrack({ capacity: 100 }),
    tracer({ receivers: '127.0.0.1', name: 'lb', ...options }),
    definePlugin({ name: 'handle', control })(),
    ...(more.plugins ?? []),
  ];
  const configWith = (backends) => ({
    pools: { web: { backends } },
    vips: { www: { address: V4.to, ...service }, www6: { address: V6.to, ...service } },
    ...more,
    plugins,
  });
  const rig = await createRig(configWith(['198.51.100.1']));
  await controller.hooks.start.promise();
  onTestFinished(() => controller.hooks.stop.promise().then(() => void socket.close()));
  const marked = (flow, { receiver = '127.0.0.1', id = ID, ...marking } = {}) => {
    const mark = { id, receiver: parseAddress(receiver), port: socket.address().port };
    return markedFrames(fiveTupleSchema.parse(flow), { mark, key: options.key, ...marking });
  };
  const reports = (count) => waitFor(() => expect(hops).toHaveLength(count)).then(() => hops.splice(0));
  return { rig, marked, reports, configWith, flows: () => controller.find(flowTables).slice().flows };
}

test('every kind of marked packet is forwarded unchanged, is reported, and makes no flow entry', async () => {
  const { rig, marked, reports, flows } = await start({ key: KEY });
  for (const flow of [V4, V6]) {
    for (const protocol of ['tcp', 'udp', 'sctp']) {
      for (const fragments of [false, true]) {
        const frames = marked({ ...flow, protocol }, { fragments });
        const carried = rig.send(frames).map((frame) => decode(frame).inner);
        expect(carried.map(({ packet }) => packet)).toEqual(frames.map((frame) => frame.subarray(14)));
        if (!fragments && protocol !== 'sctp') expect(carried[0].checksumsValid).toBe(false);
        const hop = { id: ID, balancer: 'lb', vip: flow === V4 ? 'www' : 'www6', outcome: 'forwarded' };
        expect(await reports(frames.length)).toMatchObject(frames.map((_, piece) => ({ ...hop, piece })));
      }
    }
  }
  expect(flows()).toEqual([]);
  rig.stop();
});

test("a trace follows a real flow's entry, and leaves it as it was", async () => {
  const { rig, marked, reports, flows, configWith } = await start();
  rig.send([tcp(V4), tcp({ ...V4, flags: 'A' })]);
  await rig.reload(configWith([{ address: '198.51.100.1', weight: 0 }, '198.51.100.2']));
  rig.advance(10_000);
  const before = flows();
  rig.send([...marked(V4), ...marked(V4, { syn: true })]);
  expect((await reports(2)).map(({ backend, chosenBy }) => [backend.address, chosenBy.name])).toEqual([
    ['198.51.100.1', 'conntrack-lookup'],
    ['198.51.100.2', 'maglev'],
  ]);
  expect(before).toHaveLength(1);
  expect(flows()).toEqual(before);
});

test('the path shows a change of thread, a wait for the first fragment, and a refused tunnel', async () => {
  const { rig, marked, reports } = await start({}, { cpus: [0, 0], plugins: [steering()] });
  const [first, second] = marked({ ...V4, protocol: 'udp' }, { fragments: true });
  rig.send(second);
  rig.send(first);
  const path = pathOf((await reports(4)).filter(({ piece }) => piece === 1).reverse());
  expect(describePath(path).split('\n')).toEqual([
    '  1  lb (192.0.2.254)  thread 0  handed to another thread by fragments in rx',
    '  2  lb (192.0.2.254)  thread 1  VIP www: held, then forwarded to backend 198.51.100.1, chosen by its first fragment',
    '',
  ]);
  expect([path, ...path.hops.map((hop) => pathOf([hop]))].map(({ complete }) => complete)).toEqual([
    true,
    false,
    false,
  ]);

  rig.send(gre(marked(V6)[0], { from: '198.18.0.9', to: V4.to, recursion: 2 }));
  expect(await reports(1)).toMatchObject([
    { tunnelFrom: '198.18.0.9', drop: { reason: 'tunnel-unlisted-source' } },
  ]);
});

test('a mark with another receiver or key is forwarded, and gets no report', async () => {
  const { rig, marked, reports } = await start({ key: KEY });
  const id = 'cd'.repeat(16);
  const refused = [{ receiver: '127.0.0.2' }, { key: undefined }, { key: `${KEY}!` }];
  expect(rig.send([...refused.flatMap((how) => marked(V4, { id, ...how })), ...marked(V4)])).toHaveLength(4);
  expect(await reports(1)).toMatchObject([{ id: ID }]);
  expect(rig.log.join('\n')).toMatch(/not in receivers\n.*not signed.*\n.*another key/);
});

test('an ICMP error that quotes a marked packet is not traced', async () => {
  const { rig, marked } = await start();
  rig.send(icmp({ from: '198.51.100.1', to: V4.to, type: 'unreachable', quote: marked(V4)[0] }));
  expect(rig.counters()['tracer.marked']).toBe(0);
});

function watchReads() {
  const read = vi.spyOn(Reporter.prototype, 'report');
  onTestFinished(() => read.mockRestore());
  return read;
}

test('a flood of marks is forwarded whole, and reports keep to their rate', async () => {
  const { rig, marked, reports } = await start({ rate: 3 });
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  onTestFinished(() => now.mockRestore());
  const read = watchReads();
  expect(rig.send(Array(2000).fill(marked(V4)[0]))).toHaveLength(2000);
  await reports(3);
  expect(rig.counters()['tracer.marked']).toBe(2000);
  expect(rig.counters()['tracer.skipped']).toBeGreaterThanOrEqual(1000);
  await waitFor(() => expect(read).toHaveBeenCalledTimes(2000 - rig.counters()['tracer.skipped']));
  now.mockReturnValue(1000);
  rig.advance(1000);
  rig.send(marked(V6));
  expect(await reports(1)).toMatchObject([{ vip: 'www6' }]);
});

test('marks are read a few at a time, so that a flood cannot hold the main thread', async () => {
  const { rig, marked, reports } = await start();
  const read = watchReads();
  rig.send(Array(40).fill(marked(V4)[0]));
  await setImmediate();
  expect(read.mock.calls.length).toBeLessThan(20);
  await reports(40);
});

test("a hop is a span of the mark's trace", async () => {
  const exporter = new InMemorySpanExporter();
  trace.setGlobalTracerProvider(
    new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
  );
  onTestFinished(() => trace.disable());
  const { rig, marked } = await start();
  rig.send(marked({ ...V4, port: 81 }));
  await waitFor(() => expect(exporter.getFinishedSpans()).toHaveLength(1));
  const [span] = exporter.getFinishedSpans();
  expect(span.spanContext().traceId).toBe(ID);
  expect(span.attributes).toMatchObject({ 'maglev.balancer': 'lb', 'maglev.drop_reason': 'no-service' });
});

test.each([
  [{ receivers: [] }, 'receivers: is empty'],
  [{ receivers: '127.0.0.1', key: 'short' }, 'key: must have at least 16 characters'],
])('the options %o are refused', (options, message) =>
  expect(createRig({ pools: {}, vips: {}, plugins: [tracer(options)] })).rejects.toThrow(message),
);
