// The XDP program. It sends our packets to the socket of their queue, and leaves all else to the kernel.
import {
  ETHERNET_TYPE,
  EtherType,
  FragmentBits,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
} from '../wire.ts';
import {
  assemble,
  call,
  compute,
  constant,
  exit,
  jump,
  jumpIf,
  type Line,
  load,
  loadMap,
  type Operand,
  Register,
  store,
} from './bpf.ts';
import { Key, Owner, Table } from './xdp-rules.ts';

const { r0, r1, r2, r3, stack } = Register;
/** These four outlast a call. */
const context = Register.r6;
const cursor = Register.r7;
const end = Register.r8;
const protocol = Register.r9;

/** `struct xdp_md`. */
enum Context {
  data = 0,
  dataEnd = 4,
  queue = 16,
}
const LOOK_UP = 1;
const REDIRECT = 51;
const XDP_PASS = 2;

const FIRST_DISCOVERY_TYPE = 133;
const LAST_DISCOVERY_TYPE = 137;
const PACKET_TOO_BIG = 2;
const ICMP_BYTES = 8;
/** The UDP and GUE headers. */
const GUE_BYTES = 12;
const DESTINATION_PORT = 2;
/** The key is built on the stack, and below it is a word that is not 0 for an IPv4 fragment. */
const KEY = -Key.bytes;
const IS_FRAGMENT = KEY - 4;

/** What 16 bits of a packet look like once loaded. */
const wire = (value: number): Operand => constant(((value & 0xff) << 8) | (value >> 8));

function need(bytes: number, otherwise = 'kernel'): Line[] {
  return [compute(r1, '=', cursor), compute(r1, '+=', constant(bytes)), jumpIf(r1, '>', end, otherwise)];
}

function copyToKey(field: Key, from: number, bytes: number): Line[] {
  return Array.from({ length: Math.ceil(bytes / 4) }, (_, word) => {
    const width = bytes - 4 * word === 2 ? 2 : 4;
    return [load(width, r1, cursor, from + 4 * word), store(width, stack, KEY + field + 4 * word, r1)];
  }).flat();
}

/** Leaves a pointer to the rule's value in r0, or 0. */
function lookUp(rules: number, table: Table): Line[] {
  return [
    store(1, stack, KEY + Key.table, constant(table)),
    ...loadMap(r1, rules),
    compute(r2, '=', stack),
    compute(r2, '+=', constant(KEY)),
    call(LOOK_UP),
  ];
}

/** Goes to `ipv4` or `ipv6` with the cursor at the header, past two VLAN tags at most. */
function readEthernet(): Line[] {
  const readType = (bytes: number): Line[] => [
    ...need(bytes),
    load(2, r2, cursor, bytes - 2),
    compute(cursor, '+=', constant(bytes)),
    jumpIf(r2, '==', wire(EtherType.ipv4), 'ipv4'),
    jumpIf(r2, '==', wire(EtherType.ipv6), 'ipv6'),
  ];
  const readTag = (label: string): Line[] => [
    jumpIf(r2, '==', wire(EtherType.vlan), label),
    jumpIf(r2, '!=', wire(EtherType.qinq), 'kernel'),
    label,
    ...readType(HeaderBytes.vlanTag),
  ];
  return [
    ...need(ETHERNET_TYPE),
    ...copyToKey(Key.mac, 0, 6),
    ...readType(HeaderBytes.ethernet),
    ...readTag('outer tag'),
    ...readTag('inner tag'),
    jump('kernel'),
  ];
}

function readIpv4(): Line[] {
  return [
    ...need(HeaderBytes.ipv4),
    store(1, stack, KEY + Key.family, constant(4)),
    ...copyToKey(Key.destination, Ipv4Field.destination, 4),
    ...copyToKey(Key.detail, Ipv4Field.source, 4),
    load(1, protocol, cursor, Ipv4Field.protocol),
    load(2, r1, cursor, Ipv4Field.fragment),
    compute(r1, '&=', wire(FragmentBits.ipv4More | FragmentBits.ipv4Offset)),
    store(4, stack, IS_FRAGMENT, r1),
    load(1, r1, cursor, 0),
    compute(r1, '&=', constant(0x0f)),
    compute(r1, '<<=', constant(2)),
    compute(cursor, '+=', r1),
  ];
}

function readIpv6(): Line[] {
  // Linux puts an options header on its IPv6 tunnels.
  const skipOptions = (type: number): Line[] => [
    jumpIf(protocol, '!=', constant(type), `after ${type}`),
    ...need(2, 'match'),
    load(1, protocol, cursor, 0),
    load(1, r1, cursor, 1),
    compute(r1, '+=', constant(1)),
    compute(r1, '<<=', constant(3)),
    compute(cursor, '+=', r1),
    `after ${type}`,
  ];
  return [
    ...need(HeaderBytes.ipv6),
    store(1, stack, KEY + Key.family, constant(6)),
    ...copyToKey(Key.destination, Ipv6Field.destination, 16),
    ...copyToKey(Key.detail, Ipv6Field.source, 16),
    load(1, protocol, cursor, Ipv6Field.nextHeader),
    compute(cursor, '+=', constant(HeaderBytes.ipv6)),
    ...skipOptions(IpProtocol.hopByHop),
    ...skipOptions(IpProtocol.destinationOptions),
    // Neighbour discovery is the kernel's even at a VIP, for which the host may be a proxy.
    jumpIf(protocol, '!=', constant(IpProtocol.icmpv6), 'match'),
    ...need(1, 'match'),
    load(1, r1, cursor, 0),
    jumpIf(r1, '<', constant(FIRST_DISCOVERY_TYPE), 'match'),
    jumpIf(r1, '<', constant(LAST_DISCOVERY_TYPE + 1), 'kernel'),
  ];
}

/** Goes to `kernel` or `ours`, or falls through for an address of the host. */
function matchDestination(rules: number): Line[] {
  return [
    ...lookUp(rules, Table.destinations),
    jumpIf(r0, '==', constant(0), 'kernel'),
    load(4, r0, r0, 0),
    jumpIf(r0, '==', constant(Owner.balancer), 'ours'),
  ];
}

/** Goes to `ours` for a packet-too-big that quotes a tunnel with one of our packets in it, else to `kernel`. */
function matchNarrowTunnel(rules: number): Line[] {
  const skip = (bytes: number): Line => compute(cursor, '+=', constant(bytes));
  return [
    ...need(ICMP_BYTES + HeaderBytes.ipv6),
    load(1, r1, cursor, 0),
    jumpIf(r1, '!=', constant(PACKET_TOO_BIG), 'kernel'),
    load(1, protocol, cursor, ICMP_BYTES + Ipv6Field.nextHeader),
    skip(ICMP_BYTES + HeaderBytes.ipv6),
    jumpIf(protocol, '==', constant(IpProtocol.ipv4), 'quoted'),
    jumpIf(protocol, '==', constant(IpProtocol.ipv6), 'quoted'),
    skip(HeaderBytes.gre),
    jumpIf(protocol, '==', constant(IpProtocol.gre), 'quoted'),
    skip(GUE_BYTES - HeaderBytes.gre),
    jumpIf(protocol, '!=', constant(IpProtocol.udp), 'kernel'),
    'quoted',
    ...need(HeaderBytes.ipv6),
    ...copyToKey(Key.destination, Ipv6Field.destination, 16),
    load(1, r2, cursor, 0),
    compute(r2, '&=', constant(0xf0)),
    jumpIf(r2, '==', constant(6 << 4), 'quoted destination'),
    jumpIf(r2, '!=', constant(4 << 4), 'kernel'),
    store(1, stack, KEY + Key.family, constant(4)),
    ...copyToKey(Key.destination, Ipv4Field.destination, 4),
    'quoted destination',
    ...matchDestination(rules),
    jump('kernel'),
  ];
}

/** Goes to `kernel` or `ours`, or falls through for `ours`. A packet to a VIP costs one search. */
function match(rules: number): Line[] {
  return [
    ...matchDestination(rules),

    store(4, stack, KEY + Key.protocol, protocol),
    ...lookUp(rules, Table.sources),
    jumpIf(r0, '!=', constant(0), 'ours'),

    jumpIf(protocol, '!=', constant(IpProtocol.icmpv6), 'ports'),
    ...matchNarrowTunnel(rules),

    'ports',
    load(4, r1, stack, IS_FRAGMENT),
    jumpIf(r1, '!=', constant(0), 'kernel'),
    ...need(DESTINATION_PORT + 2),
    ...copyToKey(Key.detail, DESTINATION_PORT, 2),
    ...lookUp(rules, Table.ports),
    jumpIf(r0, '==', constant(0), 'kernel'),
  ];
}

/** `rules` and `sockets` are the descriptors of its two maps. */
export function xdpProgram(rules: number, sockets: number): Uint8Array {
  const words = Array.from({ length: -IS_FRAGMENT / 4 }, (_, word) => IS_FRAGMENT + 4 * word);
  return assemble([
    compute(context, '=', r1),
    load(4, cursor, context, Context.data),
    load(4, end, context, Context.dataEnd),
    ...words.map((at) => store(4, stack, at, constant(at === KEY ? 8 * (Key.bytes - Key.mac) : 0))),
    ...readEthernet(),
    'ipv4',
    ...readIpv4(),
    jump('match'),
    'ipv6',
    ...readIpv6(),
    'match',
    ...match(rules),
    'ours',
    ...loadMap(r1, sockets),
    load(4, r2, context, Context.queue),
    // The verdict for a queue with no socket.
    compute(r3, '=', constant(XDP_PASS)),
    call(REDIRECT),
    exit,
    'kernel',
    compute(r0, '=', constant(XDP_PASS)),
    exit,
  ]);
}
