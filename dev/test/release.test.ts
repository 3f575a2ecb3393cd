// The promise to users of the first release: its files open, and its names are there. See release/README.md.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PcapWriter } from '../../platform/capture/index.ts';
import { packageRoot } from '../../platform/package-root.ts';
import { decodeState, encodeState } from '../../plugins/conntrack/state-format.ts';
import { sctp, tcp, udp } from '../../testing/public.ts';
import { pluginsWith } from '../plugin-folders.ts';
import { recordsIn } from './support/command.ts';
import { publicNamesOf } from './support/public-names.ts';
import { RELEASE, startSite, until } from './support/release.ts';
import { backendsOf } from './support/scenario.ts';

const SAVED_AT = 1_798_139_182_245;
const IPV4 = { from: '192.0.2.100', to: '203.0.113.10' };
const IPV6 = { from: '2001:db8:c::7', to: '2001:db8:f::10' };
/** The release stored the last as the IPv6 address ::ffff:c633:6403. */
const BACKENDS = ['2001:db8:b::2', '198.51.100.1', '198.51.100.3'];
const [OPENING, ESTABLISHED, CLOSING, RESET] = [0, 1, 2, 3];
const PROTOCOLS = { 6: tcp, 17: udp, 132: sctp };

/** In the order of the file: the client's port, the protocol, the state, the seconds left and the backend. */
const FLOWS = [
  [IPV4, 1005, 17, ESTABLISHED, 117, 0],
  [IPV4, 1001, 6, OPENING, 27, 0],
  [IPV4, 1003, 6, CLOSING, 57, 1],
  [IPV4, 1004, 6, RESET, 57, 0],
  [IPV4, 1006, 132, ESTABLISHED, 3597, 2],
  [IPV4, 1002, 6, ESTABLISHED, 3597, 0],
  [IPV6, 1005, 17, ESTABLISHED, 117, 2],
  [IPV6, 1001, 6, OPENING, 27, 1],
  [IPV6, 1003, 6, CLOSING, 57, 2],
  [IPV6, 1004, 6, RESET, 57, 1],
  [IPV6, 1006, 132, ESTABLISHED, 3597, 0],
  [IPV6, 1002, 6, ESTABLISHED, 3597, 2],
].map(([ends, sourcePort, protocol, state, secondsLeft, backend]) => ({
  ends,
  sourcePort,
  protocol,
  state,
  secondsLeft,
  backend,
}));

test("the release's state file is read whole, and written again byte for byte", () => {
  const bytes = readFileSync(join(RELEASE, 'flows.state'));
  const saved = decodeState(bytes);
  const wordsOf = (wanted, addresses) =>
    Int32Array.from(
      FLOWS.filter(({ ends }) => ends === wanted).flatMap((flow) => [
        (flow.secondsLeft << 10) | (flow.state << 8) | flow.protocol,
        flow.backend,
        (flow.sourcePort << 16) | 80,
        ...addresses,
      ]),
    );
  expect({ ...saved, backends: saved.backends.map(({ text }) => text) }).toEqual({
    savedAt: SAVED_AT,
    backends: ['2001:db8:b::2', '198.51.100.1', '::ffff:c633:6403'],
    ipv4: wordsOf(IPV4, [0xc0000264, 0xcb00710a]),
    ipv6: wordsOf(IPV6, [0x20010db8, 0xc0000, 0, 7, 0x20010db8, 0xf0000, 0, 0x10]),
  });
  expect(encodeState(saved)).toEqual(bytes);
});

test("a balancer that starts from the release's state file keeps every flow on its backend", async () => {
  const site = await startSite();
  // Only a restored flow can reach a drained backend.
  const config = JSON.parse(site.read('flows.config.json'));
  const { web } = config.pools;
  web.backends = [...web.backends.map((address) => ({ address, weight: 0 })), '198.51.100.4'];
  config.plugins.push({ use: 'admin' });
  writeFileSync(site.path('drained.json'), JSON.stringify(config));
  const writer = new PcapWriter(site.path('in.pcap'));
  for (const { ends, sourcePort, protocol } of [...FLOWS, { ends: IPV4, sourcePort: 2000, protocol: 6 }]) {
    writer.write(PROTOCOLS[protocol]({ ...ends, sourcePort, flags: 'A' }), 1000, 0);
  }
  writer.close();

  const run = await site.run('drained.json', SAVED_AT + 1000);
  await until(async () => expect(JSON.parse(await site.get('/api/status')).counters.received).toBe(13));
  await run.stop();
  expect(run.log()).toMatch(/"flows":12,"downtime":1,.*"restored flows"/);
  const sent = (await recordsIn(site.path('out.pcap'))).map(({ frame }) => frame);
  expect(backendsOf(sent)).toEqual([...FLOWS.map(({ backend }) => BACKENDS[backend]), '198.51.100.4']);
});

test('every export, member, config key, flag, route and metric of the release is still there', async () => {
  const list = 'dev/test/release/names.txt';
  const released = ['.', ...pluginsWith(list).map((name) => `plugins/${name}`)].flatMap((folder) =>
    readFileSync(join(packageRoot, folder, list), 'utf8')
      .trim()
      .split('\n'),
  );
  const today = new Set(await publicNamesOf(packageRoot));
  expect(new Set(released.map((line) => line.split(' ')[0]))).toEqual(
    new Set(['command', 'export', 'flag', 'key', 'label', 'member', 'metric', 'route', 'value']),
  );
  expect(released.filter((name) => !today.has(name))).toEqual([]);
});
