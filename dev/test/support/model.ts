// A slow, obvious balancer. It follows docs/reference/mapping.md and the READMEs of vip-match, maglev and conntrack,
// and shares no code with the product. It has no prefix groups, fragments or full tables.
import ipaddr from 'ipaddr.js';

export type Protocol = 'tcp' | 'udp' | 'sctp';

export interface Backend {
  address: string;
  name?: string;
  weight: number;
}

export interface Vip {
  /** In CIDR form. */
  prefix: string;
  firstPort: number;
  lastPort: number;
  protocols: Protocol[];
  backends: Backend[];
  tableSize: number;
  hash: '5-tuple' | '3-tuple' | 'client';
}

/** All that decides where a packet goes, besides the packets before it. */
export interface World {
  hashSeed: number;
  vips: Vip[];
  /** The addresses of the backends that are down. */
  down: string[];
}

export interface Packet {
  from: string;
  to: string;
  protocol: Protocol;
  sourcePort: number;
  port: number;
  /** Letters of `FSRPAUEC`. */
  flags: string;
}

/** In seconds. */
export type Timeouts = Record<'tcpOpening' | 'tcp' | 'tcpClosing' | 'udp' | 'sctp', number>;

export type Outcome = { backend: string } | { drop: 'no-vip' | 'no-service' | 'no-backend' };

type State = 'opening' | 'established' | 'closing' | 'reset';

interface Flow {
  backend: string;
  state: State;
  expires: number;
}

const PROTOCOL_NUMBERS = { tcp: 6, udp: 17, sctp: 132 };

function murmur3(bytes: Buffer, seed: number): number {
  const rotate = (word: number, bits: number): number => (word << bits) | (word >>> (32 - bits));
  const scramble = (word: number): number => Math.imul(rotate(Math.imul(word, 0xcc9e2d51), 15), 0x1b873593);
  const padded = Buffer.concat([bytes, Buffer.alloc(4)]);
  let hash = seed;
  let at = 0;
  for (; at + 4 <= bytes.length; at += 4)
    hash = Math.imul(rotate(hash ^ scramble(padded.readInt32LE(at)), 13), 5) + 0xe6546b64;
  hash ^= scramble(padded.readInt32LE(at)) ^ bytes.length;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}

const knownBits = new Map<string, string>();

/** An address in binary digits. */
function bitsOf(address: string): string {
  const bits =
    knownBits.get(address) ??
    ipaddr
      .parse(address)
      .toByteArray()
      .map((byte) => byte.toString(2).padStart(8, '0'))
      .join('');
  knownBits.set(address, bits);
  return bits;
}

function wordsOf(address: string): number[] {
  return Array.from(bitsOf(address).matchAll(/.{32}/g), ([word]) => Number.parseInt(word, 2));
}

export function flowHash(packet: Packet, hash: Vip['hash'], seed: number): number {
  const words = wordsOf(packet.from);
  if (hash !== 'client') words.push(...wordsOf(packet.to), PROTOCOL_NUMBERS[packet.protocol]);
  if (hash === '5-tuple') words.push(packet.sourcePort * 65536 + packet.port);
  const bytes = Buffer.alloc(4 * words.length);
  for (const [i, word] of words.entries()) bytes.writeUInt32LE(word, 4 * i);
  return murmur3(bytes, seed) >>> 1;
}

/** One backend address a slot, or nothing if no backend has a weight. */
export function lookupTable(backends: Backend[], size: number): string[] {
  const players = backends
    .filter(({ weight }) => weight > 0)
    .map(({ address, weight, name = ipaddr.parse(address).toString() }) => {
      const bytes = Buffer.from(name.trim().normalize('NFC'));
      const skip = (murmur3(bytes, 2) % (size - 1)) + 1;
      return { address, weight, bytes, offset: murmur3(bytes, 1) % size, skip, step: 0 };
    })
    .sort((a, b) => b.weight - a.weight || Buffer.compare(a.bytes, b.bytes));
  if (players.length === 0) return [];

  const slots = new Map<number, string>();
  const turnsBy = (round: number, weight: number): number => Math.ceil((round * weight) / players[0].weight);
  for (let round = 1; slots.size < size; round++) {
    for (const player of players) {
      if (slots.size === size || turnsBy(round, player.weight) === turnsBy(round - 1, player.weight))
        continue;
      const wanted = (): number => (player.offset + player.step * player.skip) % size;
      while (slots.has(wanted())) player.step++;
      slots.set(wanted(), player.address);
    }
  }
  return [...slots].sort(([a], [b]) => a - b).map(([, address]) => address);
}

/** Compares the family and the leading bits. */
function covers({ prefix }: Vip, address: string): boolean {
  const [network, length] = prefix.split('/');
  const [a, b] = [bitsOf(network), bitsOf(address)];
  return a.length === b.length && b.startsWith(a.slice(0, Number(length)));
}

function mostSpecificFirst(a: Vip, b: Vip): number {
  const bits = (vip: Vip): number => Number(vip.prefix.split('/')[1]);
  const ports = (vip: Vip): number => vip.lastPort - vip.firstPort;
  return bits(b) - bits(a) || ports(a) - ports(b) || a.protocols.length - b.protocols.length;
}

function opens({ protocol, flags }: Packet): boolean {
  return protocol === 'tcp' && flags.includes('S') && !/[AR]/.test(flags);
}

function stateAfter({ protocol, flags }: Packet, state: State = 'opening'): State {
  if (protocol !== 'tcp') return 'established';
  if (flags.includes('R')) return 'reset';
  if (flags.includes('S')) return state;
  return flags.includes('F') || state === 'closing' ? 'closing' : 'established';
}

/** One connection table that never fills, and what stands round it. */
export class Model {
  private readonly flows = new Map<string, Flow>();

  constructor(private readonly timeouts: Timeouts) {}

  /** `now` is in seconds. */
  forward(packet: Packet, world: World, now: number): Outcome {
    const { protocol, port } = packet;
    const atAddress = world.vips.filter((vip) => covers(vip, packet.to));
    const [vip] = atAddress
      .filter((each) => each.protocols.includes(protocol) && each.firstPort <= port && port <= each.lastPort)
      .sort(mostSpecificFirst);
    if (!vip) return { drop: atAddress.length > 0 ? 'no-service' : 'no-vip' };

    const healthy = vip.backends.filter(({ address }) => !world.down.includes(address));
    const key = [packet.from, packet.sourcePort, packet.to, port, protocol].join(' ');
    let flow = this.flows.get(key);
    if (flow && now > flow.expires) flow = undefined;

    const tracked = healthy.find(({ address }) => address === flow?.backend);
    const hasEnded = flow?.state === 'closing' || flow?.state === 'reset';
    const startsAgain = opens(packet) && (hasEnded || !tracked?.weight);
    const backend =
      tracked && !startsAgain
        ? tracked.address
        : lookupTable(healthy, vip.tableSize)[flowHash(packet, vip.hash, world.hashSeed) % vip.tableSize];
    if (!backend) return { drop: 'no-backend' };

    const state = stateAfter(packet, startsAgain ? undefined : flow?.state);
    this.flows.set(key, { backend, state, expires: now + this.timeoutOf(protocol, state) });
    return { backend };
  }

  private timeoutOf(protocol: Protocol, state: State): number {
    if (state === 'opening') return this.timeouts.tcpOpening;
    return state === 'established' ? this.timeouts[protocol] : this.timeouts.tcpClosing;
  }
}
