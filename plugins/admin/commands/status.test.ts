import { expect, test, vi } from 'vitest';
import { run } from './status.ts';

const peers = { columns: ['BGP peer', 'Routes'], rows: [[{ text: '192.0.2.1', tone: 'good' }, 1200]] };
const switches = { columns: ['Switch', 'VIPs', 'Error'], rows: [['a', 3, 'none']], dashboardOnly: ['VIPs'] };
const status = {
  ...{ host: 'lb', version: '1', uptimeSeconds: 1, forwarding: true, config: {}, port: {} },
  ...{ counters: { received: 0, sent: 0 }, backendCounts: { all: 0 } },
  ...{ dropped: [], drained: [], vips: [], backends: [] },
  panels: [
    { plugin: 'second', tables: [switches, { columns: ['Empty'], rows: [] }] },
    { plugin: 'first', rows: [['Flows', 4096]], tables: [peers] },
  ],
};
vi.mock('./client.ts', () => ({ adminClient: async () => ({ json: async () => status }) }));

test("the plugins' rows and tables follow in the order of their names", async () => {
  let text = '';
  const printResult = async (pending, describe) => {
    text = describe(await pending);
    return pending;
  };
  await run({ printResult }, {});
  expect(text.slice(text.indexOf('Flows')).split('\n')).toEqual([
    ...['Flows     4,096', ''],
    ...['BGP PEER   ROUTES', '192.0.2.1  1,200', ''],
    ...['SWITCH  ERROR', 'a       none', ''],
  ]);
});
