// The configs that packets are fuzzed under, and traffic that reaches each of their features.
import { keyedGre } from '../../examples/keyed-gre.ts';

import { ethernet, fragment, gre, gue, icmp, ip, ipip, sctp, tcp, udp } from '../../platform/packets.ts';
import {
  conntrack,
  fragments,
  icmp as icmpPlugin,
  quic,
  steering,
  tunnels,
} from '../../plugins/catalogue.ts';
import type { ConfigInput } from '../../runtime/api.ts';
import { pluginParts } from './plugin-parts.ts';

/** No flow or fragment is remembered for longer. */
export const LONGEST_MEMORY = 4000;

const HOSTS = [
  {
    own: '192.0.2.11',
    peer: '192.0.2.12',
    client: '198.51.100.7',
    vips: '203.0.113.',
    grouped: '198.18.1.7',
  },
  {
    own: '2001:db8::11',
    peer: '2001:db8::12',
    client: '2001:db8:c::7',
    vips: '2001:db8:f::',
    grouped: '2001:db8:e:1::7',
  },
];

/** Each is the VIP whose address ends in its index, plus one. */
const SERVICES: Readonly<Record<string, object>> = {
  gre: { fragments: true, quic: true },
  ipip: { encap: 'ipip', fragments: true },
  gue: { encap: 'gue', fragments: true },
  l2: { encap: 'l2', pools: ['near'] },
  elsewhere: { pools: ['none'], fallback: ['198.19.0.1', '2001:db8:3::1'], fragments: true },
  nowhere: { pools: ['none'], fragments: true },
  keyed: { encap: 'keyed-gre', fragments: true },
  ...Object.fromEntries(pluginParts.flatMap(({ packets }) => Object.entries(packets.vips ?? {}))),
};

const QUIC_KEY = '8f95f09245765f80256934e50c66207f';
/** With that key, these name the first backend. The last is in plain text, and names the second. */
const CONNECTION_IDS = [
  '0720b1d07b359d3c',
  '2fcc381bc74cb4fbad2823a3d1f8fed2',
  '504dd2d05a7b0de9b2b9907afb5ecf8cc3',
  '6700000b01020304',
];

export interface Variant {
  readonly threads: 'one' | 'several' | 'steered';
  /** After a reload: a backend is drained or back, one is gone, and so is a VIP. */
  readonly changed?: boolean;
  readonly plugins?: ConfigInput['plugins'];
}

/** Its tables and rates are small, so that a few packets fill them. */
export function configOf({ threads, changed = false, plugins = [] }: Variant): ConfigInput {
  const common = { port: [80, 443], protocol: ['tcp', 'udp', 'sctp'], pools: ['web'], tableSize: 53 };
  const vips = HOSTS.flatMap(({ vips }, family) =>
    Object.entries(SERVICES)
      .map(([name, keys], i) => [`${name}${family}`, { address: `${vips}${i + 1}`, ...common, ...keys }])
      .filter((_, i) => !changed || i !== 1),
  );
  const timeout = `${LONGEST_MEMORY}ms`;
  return {
    source: HOSTS.map(({ own }) => own),
    cpus: { one: [0], several: [0, 1], steered: [0, 1, 2] }[threads],
    mtu: threads === 'one' ? 1500 : 1340,
    ...(threads === 'several' && { port: { interface: 'eth0', vlan: [5, 6] } }),
    prefixGroups: {
      edge: { prefixes: ['198.18.0.0/16'], suffixBits: 8 },
      edge6: { prefixes: ['2001:db8:e::/48'], suffixBits: 8 },
    },
    pools: {
      web: {
        backends: [
          { address: '10.0.0.1', serverId: ['ed793a', 'ed793a51d49b8f5f', 'ed793a51d49b8f5fab65'] },
          { address: '2001:db8:b::2', serverId: '00000b', weight: changed === (threads === 'one') ? 0 : 1 },
          ...(changed ? [] : ['10.0.0.3']),
        ],
      },
      near: { backends: ['192.0.2.21'] },
      none: { backends: [] },
    },
    vips: {
      ...Object.fromEntries(vips),
      grouped: { prefixGroup: 'edge', suffix: '0.0.0.7', ...common, fragments: true },
      grouped6: { prefixGroup: 'edge6', suffix: '::7', ...common, fragments: true },
    },
    plugins: [
      conntrack({
        capacity: 8,
        timeouts: { tcpOpening: '1s', tcp: timeout, tcpClosing: '2s', udp: timeout, sctp: timeout },
      }),
      fragments({
        capacity: 3,
        maxHeld: 4,
        timeout: '1s',
        peers: threads === 'several' ? HOSTS.flatMap(({ own, peer }) => [own, peer]) : [],
      }),
      tunnels({ accept: ['192.0.2.0/28', '2001:db8::/64'] }),
      keyedGre({ key: 7 }),
      icmpPlugin({ ping: { rate: 2, burst: 3 }, tooBig: { rate: 2, burst: 3 } }),
      quic({
        configs: [
          { id: 0, serverIdLength: 3, nonceLength: 4, key: QUIC_KEY },
          { id: 1, serverIdLength: 10, nonceLength: 5, key: QUIC_KEY },
          { id: 2, serverIdLength: 8, nonceLength: 8, key: QUIC_KEY },
          { id: 3, serverIdLength: 3, nonceLength: 4 },
        ],
      }),
      ...pluginParts.flatMap(({ packets }) => packets.plugins),
      threads === 'steered' && steering(),
      ...plugins,
    ],
  };
}

function trafficOf({ own, peer, client: from, vips, grouped }: (typeof HOSTS)[number]): Buffer[][] {
  const to = `${vips}1`;
  const flow = { from, to };
  const tunnel = { from: peer, to: own };
  const extras = from.includes(':')
    ? { extensions: ['hop-by-hop', 'routing', 'authentication', 'destination'] as const }
    : { ipOptions: [1, 0x83, 3, 4, 7, 3, 4] };
  const pieces = fragment(udp({ ...flow, payload: 100 }), 88);
  const reply = { from: to, to: from, sourcePort: 80, port: 40_000 };
  const quicPacket = (hex: string): Buffer =>
    udp({ ...flow, port: 443, payload: Buffer.from(`${hex}00`, 'hex') });
  const addresses = [...Object.keys(SERVICES).map((_, i) => `${vips}${i + 1}`), grouped];
  return [
    ['S', 'A', 'A', 'FA', 'R', 'S'].map((flags) => tcp({ ...flow, flags, padTo: 60 })),
    Array.from({ length: 12 }, (_, i) => tcp({ ...flow, sourcePort: i })),
    [sctp(flow), udp({ ...flow, ...extras }), tcp({ ...flow, vlans: [{ id: 1, type: '802.1ad' }, 2] })],
    [ip({ ...flow, protocol: 50 }), tcp({ from, to: own }), ethernet({ etherType: 0x0806, payload: 28 })],
    ...addresses.map((address) => [
      tcp({ from, to: address }),
      ...fragment(udp({ from, to: address, payload: 60 }), 88),
    ]),
    ...addresses.slice(0, 5).map((address) => [udp({ from, to: address, length: 1500, ...extras })]),
    [tcp({ ...flow, length: 1500, df: true }), ...fragment(udp({ ...flow, payload: 1600 }), 1500)],
    pieces.toReversed(),
    [1, 2, 3, 4, 5].flatMap((id) => fragment(tcp({ ...flow, ...extras, payload: 90 }), 136, { id }).slice(1)),
    [1, 2, 3, 4, 5].map((id) => fragment(tcp({ ...flow, payload: 90 }), 88, { id })[0]),
    pieces.map((piece) => gre(piece, { ...tunnel, recursion: 1 })),
    [
      gre(tcp({ ...flow, trafficClass: 2 }), {
        ...tunnel,
        checksum: true,
        key: 1,
        sequence: 2,
        trafficClass: 3,
      }),
    ],
    [ipip(icmp(flow), tunnel), gre(tcp({ from, to: `${vips}5` }), { ...tunnel, recursion: 2 })],
    [
      gre(tcp(flow), { from, to: own }),
      gre(gre(tcp(flow), tunnel), tunnel),
      gre(tcp(flow), { from: own, to }),
    ],
    [icmp({ ...flow, payload: 9 }), icmp({ ...flow, ...extras })],
    [tcp(flow), icmp({ from: peer, to, type: 'too-big', mtu: 1280, quote: tcp({ ...reply, ...extras }) })],
    [icmp({ from: peer, to, type: 'unreachable', quote: fragment(udp({ ...reply, payload: 99 }), 88)[0] })],
    [gre, ipip, gue].map((wrap) =>
      icmp({
        from: '2001:db8::1',
        to: HOSTS[1].own,
        type: 'too-big',
        mtu: 1300,
        quote: wrap(tcp({ ...flow, length: 1400, df: true }), { from: HOSTS[1].own, to: '2001:db8:b::2' }),
        quoteLength: 140,
      }),
    ),
    [gue(tcp(flow), { from, to: `${vips}3`, port: 80 })],
    CONNECTION_IDS.map((id) => quicPacket(`41${id}`)),
    ['c000000001', 'e000000001', 'f06b3343cf'].map((start) => quicPacket(`${start}08${CONNECTION_IDS[3]}`)),
    ...pluginParts.flatMap(({ packets }) => packets.traffic?.({ flow, tunnel }) ?? []),
  ];
}

/** Each entry is a short run of frames. */
export function traffic(): Buffer[][] {
  const { peer: from, own: to } = HOSTS[1];
  // The packet ends with the type of an option, whose length is missing.
  const cutOption = { type: 'destination', data: Uint8Array.of(0, 0, 0, 0, 0, 1) } as const;
  return [...HOSTS.flatMap(trafficOf), [ip({ from, to, protocol: 47, extensions: [cutOption] })]];
}
