import { expect, test } from 'vitest';
import {
  A,
  B,
  backendsOf,
  CLIENT,
  CLIENT6,
  configWith,
  range,
  segment,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { definePlugin, parseAddress } from '../../runtime/api.ts';
import { conntrack, flowTables } from './index.ts';

async function start() {
  let controller;
  const spy = definePlugin({
    name: 'spy',
    control(given) {
      controller = given;
    },
  });
  const config = (backends) => ({
    ...configWith(backends),
    cpus: [0, 1],
    plugins: [conntrack({ capacity: 50_000 }), spy()],
  });
  const rig = await startRig(config([A, B]));
  return { rig, config, tables: controller.find(flowTables) };
}

test('finds a flow on any thread, until it expires', async () => {
  const { rig, tables, config } = await start();
  const [backend] = backendsOf(rig.send(segment(7, 'S'), 1));
  const flow = {
    source: parseAddress(CLIENT),
    destination: parseAddress(V),
    sourcePort: 7,
    destinationPort: 80,
    protocol: 6,
  };
  rig.advance(10_000);
  expect(tables.find(flow)).toMatchObject({
    backend: { text: backend },
    state: 'opening',
    expiresIn: 20,
    thread: 1,
  });
  expect(tables.find({ ...flow, protocol: 17 })).toBeUndefined();
  await rig.reload(config([backend === A ? B : A]));
  expect(tables.find(flow)).toMatchObject({ backend: undefined });
  rig.advance(21_000);
  expect(tables.find(flow)).toBeUndefined();
});

test('slices give every flow of both families once', async () => {
  const { rig, tables } = await start();
  const sent = [
    ...backendsOf(rig.send(range(300).map((port) => segment(port)))),
    ...backendsOf(
      rig.send(
        range(300).map((port) => segment(port, 'A', { from: CLIENT6, to: V6 })),
        1,
      ),
    ),
  ];
  const seen = [];
  for (let cursor = 0; cursor !== undefined; ) {
    const { flows, next } = tables.slice(cursor, 50);
    expect(flows.length).toBeLessThan(53);
    seen.push(...flows);
    cursor = next;
  }
  seen.sort((a, b) => a.thread - b.thread || a.sourcePort - b.sourcePort);
  expect(seen.map((flow) => flow.backend.text)).toEqual(sent);
  expect(seen.at(-1)).toMatchObject({
    source: { text: CLIENT6 },
    destination: { text: V6 },
    state: 'established',
  });
});
