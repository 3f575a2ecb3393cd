import { createRig, type Rig } from 'maglev-lb/testing';
import { afterEach, expect, test } from 'vitest';
import { tcp, udp } from '../../platform/packets.ts';
import { definePlugin } from '../../runtime/api.ts';
import { decode } from '../../testing/decode.ts';
import { quic } from './index.ts';

const KEY = '8f95f09245765f80256934e50c66207f';
const [A, B, C] = ['198.51.100.1', '198.51.100.2', '198.51.100.3'];
const VIP = '203.0.113.10';
const CONFIGS = [
  { id: 0, serverIdLength: 3, nonceLength: 4, key: KEY },
  { id: 1, serverIdLength: 10, nonceLength: 5, key: KEY },
  { id: 2, serverIdLength: 8, nonceLength: 8, key: KEY },
  { id: 3, serverIdLength: 3, nonceLength: 4 },
];
/** Connection IDs that name A, one for each config. */
const TO_A = [
  '0720b1d07b359d3c',
  '2fcc381bc74cb4fbad2823a3d1f8fed2',
  '504dd2d05a7b0de9b2b9907afb5ecf8cc3',
  '67ed793a01020304',
];
const TO_B = '6700000b01020304';
const UNROUTABLE = 'e7ed793a01020304';

const short = (id) => `41${id}${'00'.repeat(20)}`;
const long = (start) => (id) =>
  `${start}${(id.length / 2).toString(16).padStart(2, '0')}${id}${'00'.repeat(20)}`;
const initial = long('c000000001');
const handshake = long('e000000001');

function config({ a = {}, configs = CONFIGS, vip = {}, backends = undefined } = {}) {
  const service = { port: 443, protocol: ['udp', 'tcp'], pools: ['web'] };
  return {
    source: ['192.0.2.11', '2001:db8::11'],
    pools: {
      web: {
        backends: backends ?? [
          { address: A, serverId: ['ed793a', 'ED:79:3A:51:D4:9B:8F:5F', '0xed793a51d49b8f5fab65'], ...a },
          { address: B, serverId: '00000b' },
          { address: C, serverId: '00000c' },
        ],
      },
      other: { backends: [{ address: '198.51.100.9', serverId: '000009' }] },
    },
    vips: {
      h3: { address: VIP, ...service, quic: true, ...vip },
      six: { address: '2001:db8:f::10', ...service, quic: true },
      plain: { address: '203.0.113.11', ...service },
      other: { address: '203.0.113.12', ...service, pools: ['other'], quic: true },
    },
    plugins: [quic({ configs })],
  };
}

let rig: Rig | undefined;
let clients = 0;
afterEach(() => rig?.stop());

function backendOf(digits, options = {}, build = udp) {
  const payload = Buffer.from(digits, 'hex');
  return decode(rig.send(build({ from: '192.0.2.1', to: VIP, port: 443, payload, ...options }))[0])
    .destination;
}

/** The backends that one packet reaches from 40 new client ports. */
function reached(digits, options = {}, build = udp) {
  const backends = Array.from({ length: 40 }, () =>
    backendOf(digits, { sourcePort: ++clients, ...options }, build),
  );
  return [...new Set(backends)].sort();
}

test.each(TO_A)('%s keeps its backend from any client address, in either header', async (id) => {
  rig = await createRig(config());
  for (const header of [short, initial, handshake]) {
    expect(reached(header(id))).toEqual([A]);
    expect(reached(header(id), { from: '192.0.2.200' })).toEqual([A]);
    expect(reached(header(id), { from: '2001:db8:c::1', to: '2001:db8:f::10' })).toEqual([A]);
  }
  expect(rig.counters()['quic.routed']).toBe(360);
});

test('an ID wins over the flow table, which then follows it', async () => {
  rig = await createRig(config());
  const sent = [TO_B, UNROUTABLE, TO_A[0], UNROUTABLE, TO_B].map((id) => backendOf(short(id)));
  expect(sent).toEqual([B, B, A, A, B]);
});

test.each([
  ['the reserved config ID', short(UNROUTABLE), 'unroutable'],
  ['an unknown config ID', short('87ed793a01020304'), 'unroutable'],
  ['an empty datagram', '', 'unroutable'],
  ['a short header that ends in the ID', '4167ed793a010203', 'unroutable'],
  ['a long header that ends before the ID', 'c000000001', 'unroutable'],
  ['a long header with too short an ID', initial('67ed793a010203'), 'unroutable'],
  ['an unknown server', short('67ffffff01020304'), 'unknown-server'],
  ["another VIP's server", short('6700000901020304'), 'unknown-server'],
])('%s goes by the hash', async (_, digits, counter) => {
  rig = await createRig(config());
  expect(reached(digits)).toEqual([A, B, C]);
  expect(rig.counters()[`quic.${counter}`]).toBe(40);
});

test('TCP, and a VIP that has not opted in, go by the hash', async () => {
  rig = await createRig(config());
  expect(reached(short(TO_B), {}, tcp)).toEqual([A, B, C]);
  expect(reached(short(TO_B), { to: '203.0.113.11' })).toEqual([A, B, C]);
});

test('a drained backend keeps its connections, and an ID that a client chose cannot pick it', async () => {
  rig = await createRig(config());
  expect(backendOf(initial(TO_A[0]))).toBe(A);
  await rig.reload(config({ a: { weight: 0 } }));
  expect(backendOf(initial(TO_A[0]))).toBe(A);
  for (const issued of [short, handshake, long('f06b3343cf')]) expect(reached(issued(TO_A[0]))).toEqual([A]);
  // Initial and 0-RTT in both versions, and an unknown version.
  for (const start of ['c000000001', 'd000000001', 'd06b3343cf', 'e06b3343cf', 'e00a0a0a0a'])
    expect(reached(long(start)(TO_A[0]))).toEqual([B, C]);
});

test('an ID for a backend that is down goes by the hash', async () => {
  const withoutA = definePlugin({
    name: 'without-a',
    control: ({ hooks }) =>
      hooks.plan.tap('without-a', ({ vips }) => {
        for (const vip of vips) vip.members = vip.members.filter(({ name }) => name !== A);
      }),
  });
  rig = await createRig({ ...config(), plugins: [quic({ configs: CONFIGS }), withoutA()] });
  expect(reached(short(TO_A[0]))).toEqual([B, C]);
  expect(rig.counters()['quic.unavailable']).toBe(40);
});

test('reloads rotate a key', async () => {
  const rotated = (...ids) => config({ a: { serverId: 'ed793a' }, configs: ids.map((id) => CONFIGS[id]) });
  const both = () => [reached(short(TO_A[3])), reached(short(TO_A[0]))];
  rig = await createRig(rotated(3));
  expect(both()).toEqual([[A], [A, B, C]]);
  await rig.reload(rotated(3, 0));
  expect(both()).toEqual([[A], [A]]);
  await rig.reload(rotated(0));
  expect(both()).toEqual([[A, B, C], [A]]);
});

test.each([
  [{ a: { serverId: '00000b' } }, `pools.web.backends[1].serverId: "00000b" also belongs to "${A}"`],
  [{ a: { serverId: '0a' } }, 'backends[0].serverId: "0a" fits the serverIdLength of no config'],
  [{ a: { serverId: 100001 } }, 'serverId: must be 1 to 15 bytes as hexadecimal text in quotes'],
  [{ a: { serverId: 'abc' } }, 'serverId: must be 1 to 15 bytes'],
  [{ vip: { protocol: 'tcp' } }, 'vips.h3.quic: QUIC runs over UDP'],
  [{ configs: [] }, 'configs: is empty'],
  [{ configs: [CONFIGS[0], CONFIGS[0]] }, 'two configs have the same id'],
  [{ configs: [{ ...CONFIGS[0], id: 7 }] }, 'id: must be a whole number from 0 to 6'],
  [{ configs: [{ ...CONFIGS[0], nonceLength: 17 }] }, 'add up to more than 19'],
])('refuses %j', async (change, message) => {
  rig = undefined;
  await expect(createRig(config(change))).rejects.toThrow(message);
});

test.each([`${KEY}0`, `${KEY.slice(1)}g`, KEY.repeat(200), 1234567890123])(
  'an error never repeats a key',
  async (key) => {
    rig = undefined;
    const { message } = await createRig(config({ configs: [{ ...CONFIGS[0], key }] })).catch(
      (error) => error,
    );
    expect(message).toContain('key: must be 16 bytes');
    expect(message).not.toContain(String(key).slice(0, 8));
  },
);

test('warns of a backend with no server ID', async () => {
  rig = await createRig(config({ backends: [A] }));
  expect(rig.log).toContainEqual(expect.stringContaining(`the backend "${A}" has no serverId`));
});
