import { createRig } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import { tcp } from '../../platform/packets.ts';
import { definePlugin, parseAddress } from '../../runtime/api.ts';
import { decode } from '../../testing/decode.ts';
import { bgp } from '../bgp/index.ts';
import { flowTables } from '../conntrack/index.ts';
import { quic } from '../quic/index.ts';
import { checkFlows } from './agreement.ts';
import { optsIn, portBlocks } from './eligibility.ts';
import { offload } from './index.ts';
import { backendFor } from './mapping.ts';
import { buildLookup, select } from './select.ts';
import { Services } from './services.ts';

const VIP = '203.0.113.10';
const [A, B, C, D] = [1, 2, 3, 4].map((n) => `198.51.100.${n}`);
const SWITCH = { name: 'sw1', address: '192.0.2.21', bgp: { asn: 65101 } };

function config({
  vip = {},
  vips = {},
  backends = [A, B, C],
  options = {},
  aggregates = ['203.0.113.0/24'],
  ...rest
}: Record<string, never | object> = {}) {
  return {
    pools: { web: { backends } },
    vips: {
      www: { address: VIP, port: 80, protocol: 'tcp', pools: ['web'], offload: true, tableSize: 509, ...vip },
      ...vips,
    },
    plugins: [
      bgp({ asn: 65001, peers: [{ address: '192.0.2.1', asn: 65000 }], aggregates }),
      quic({ configs: [{ id: 0, serverIdLength: 3, nonceLength: 4 }] }),
      offload({ switches: [SWITCH], assignment: { www: 'sw1' }, ...options }),
    ],
    ...rest,
  };
}

describe('the config', () => {
  test.each([
    [{ vip: { tableSize: undefined } }, 'vips.www.tableSize: 65537 is too large for offload'],
    [{ aggregates: [] }, 'vips.www.offload: bgp would announce 203.0.113.10 as a host route'],
    [{ aggregates: ['203.0.113.0/24', VIP] }, 'as a host route'],
    [{ options: { assignment: { www: 'sw9' } } }, 'assignment.www: no switch named "sw9"'],
    [{ options: { assignment: { ww: 'sw1' } } }, 'assignment.ww: no VIP named "ww"'],
    [
      { options: { switches: [SWITCH, { ...SWITCH, name: 'sw2' }] } },
      'switches[1].address: 192.0.2.21 port 6653 is listed twice',
    ],
    [{ options: { lease: '1s' } }, 'lease: must be from 3s'],
    [{ disable: ['conntrack'] }, 'needs the plugin "conntrack"'],
    [{ plugins: [offload({ switches: [SWITCH] })] }, 'asn: is required without the bgp plugin'],
    [{ plugins: [] }, 'needs the plugin "offload"'],
  ])('mistake %# is refused', async (change, message) => {
    await expect(createRig(config(change))).rejects.toThrow(message);
  });

  test.each([
    [{ vip: { offload: false } }, 'it has not opted in'],
    [{ vip: { fragments: true } }, 'it takes fragments'],
    [
      { vip: { quic: true, protocol: 'udp' }, backends: [{ address: A, serverId: '000001' }] },
      'it routes by QUIC',
    ],
    [{ vip: { fallback: '198.18.0.1' } }, 'it has a fallback'],
    [{ vip: { encap: 'ipip' } }, 'its encap is ipip'],
    [{ vip: { address: '203.0.113.0/28' } }, 'it has more than one address'],
    [{ vips: { tls: { address: VIP, port: 443, pools: ['web'] } } }, 'it shares its address with "tls"'],
    [{ backends: [{ address: A, weight: 0 }] }, 'it has no backend for new flows'],
  ])('VIP %# is told why it stays in software', async (change, reason) => {
    expect((await createRig(config(change))).log.join('\n')).toContain(`stays in software because ${reason}`);
  });
});

test.each([
  [0, 65_535, 1],
  [80, 80, 1],
  [1, 65_534, 30],
  [5000, 5100, 7],
])('ports %d to %d make %d blocks, which match each port once', (first, last, count) => {
  const blocks = portBlocks([{ first, last }]);
  const matches = (port) => blocks.filter((block) => (port & block.mask) === block.port).length;
  const wrong = Array.from({ length: 65_536 }, (_, port) => port).filter(
    (port) => matches(port) !== Number(port >= first && port <= last),
  );
  expect([blocks.length, wrong]).toEqual([count, []]);
});

describe('a change of backends', () => {
  /** The plugin's software half, with a clock of the test's and no switch. */
  async function start() {
    const clock = { now: 0 };
    const services = new Services(() => clock.now);
    const plugin = definePlugin({
      name: 'offload',
      keys: [optsIn],
      control({ hooks }) {
        hooks.build.tapPromise('offload', async (build) => buildLookup(build, await services.propose(build)));
        hooks.commit.tap('offload', () => services.commit());
      },
      forward: select,
    });
    const configure = (change) => config({ ...change, plugins: [plugin()] });
    const rig = await createRig(configure({}));
    const service = () => services.current.get('www');
    const ports = (from) => Array.from({ length: 200 }, (_, i) => from + i);
    const client = '198.18.0.7';
    return {
      clock,
      services,
      service,
      reload: (change) => rig.reload(configure(change)),
      /** Where the software sends 200 flows. */
      send: (from, flags = 'A') =>
        rig
          .send(ports(from).map((sourcePort) => tcp({ from: client, to: VIP, sourcePort, flags })))
          .map((frame) => decode(frame).destination),
      /** Where a switch with the present program would. */
      onSwitch: (from) =>
        ports(from).map((sourcePort) => {
          const flow = {
            source: parseAddress(client),
            destination: parseAddress(VIP),
            sourcePort,
            destinationPort: 80,
            protocol: 6,
          };
          return backendFor(service().program.mapping, flow).text;
        }),
      check: async () => {
        await checkFlows([service()], rig.find(flowTables), new AbortController().signal);
        return service().flows;
      },
    };
  }

  test('applies at once to a VIP that no switch has served', async () => {
    const { reload, send, onSwitch } = await start();
    await reload({ backends: [A, B, C, D] });
    expect(send(1000)).toEqual(onSwitch(1000));
    expect(send(1000)).toContain(D);
  });

  test.each([
    ['a new backend', { backends: [A, B, C, D] }],
    ['a drain', { backends: [A, B, { address: C, weight: 0 }] }],
    ['a new seed', { hashSeed: 5 }],
    ['a new size', { vip: { tableSize: 307 } }],
    ['opting out', { vip: { offload: false } }],
  ])("after %s, the switch's flows are learnt with their old backends", async (_, change) => {
    const { clock, services, service, reload, send, onSwitch } = await start();
    const [before, silent] = [onSwitch(1000), onSwitch(2000)];
    services.expose(service().program.id, 5000);
    await reload(change);
    expect(send(1000)).toEqual(before);
    expect(services.hasLearnt()).toBe(false);
    clock.now = 5000;
    expect(services.hasLearnt()).toBe(true);
    await reload(change);
    expect(send(1000)).toEqual(before);
    expect(send(2000)).not.toEqual(silent);
  });

  test('a backend that has gone gets nothing while the rest are learnt', async () => {
    const { services, service, reload, send, onSwitch } = await start();
    const before = onSwitch(1000);
    services.expose(service().program.id, 5000);
    await reload({ backends: [A, B] });
    const after = onSwitch(1000);
    expect(send(1000)).toEqual(before.map((backend, i) => (backend === C ? after[i] : backend)));
  });

  test('the VIP is not ready for a switch until no tracked flow disagrees', async () => {
    const { reload, send, check } = await start();
    send(1000);
    expect(await check()).toBe('agree');
    await reload({ backends: [A, B, C, D] });
    expect([await check(), await check()]).toEqual(['unchecked', 'unchecked']);
    send(1000, 'R');
    expect(await check()).toBe('agree');
  });
});
