// The ways to a backend other than the core's GRE.
import {
  type Build,
  EtherType,
  Flag,
  HeaderBytes,
  IpProtocol,
  type Log,
  NO_TUNNEL,
  NONE,
  type Pipeline,
  Stage,
} from 'maglev-lb';
import { BUILT_IN_ENCAPS } from './encap.ts';
import { isGue, protocolFor, writeGue } from './gue.ts';
import { declareExpiry, spendHop } from './hop.ts';
import { encap } from './keys.ts';
import { Kind, kindOf, type Output, outputs } from './kinds.ts';

const LEAST_IPV6_MTU = 1280;

/** Words of a backend that is reached with no tunnel. */
enum Neighbour {
  /** 1 if its MAC is known. */
  known = 0,
  /** Destination and source MAC: three big-endian words. */
  macs = 1,
  words = 4,
}

async function buildNeighbours(build: Build): Promise<Int32Array> {
  const direct = build.vips.filter(({ config }) => encap.of(config) === 'l2');
  const macs = new Map<number, Buffer>();
  let limit = 0;
  for (const members of new Set(direct.map((vip) => vip.members))) {
    for (const { address } of members) {
      const mac = build.neighbourMac(address);
      if (!mac) continue;
      const id = build.backendId(address);
      macs.set(id, Buffer.concat([mac, build.mac]));
      limit = Math.max(limit, id + 1);
      await build.pace();
    }
  }
  const neighbours = build.allocate(limit * Neighbour.words);
  for (const [id, pair] of macs) {
    neighbours.set([1, pair.readInt32BE(0), pair.readInt32BE(4), pair.readInt32BE(8)], id * Neighbour.words);
  }
  return neighbours;
}

/** The header size of each name that `encap` accepts. */
type Sizes = ReadonlyMap<string, number>;

export async function buildOutput(build: Build, known: Sizes, guePort: number): Promise<void> {
  if (build.vips.every(({ config }) => encap.of(config) === 'gre')) return;
  const names = [
    ...new Set([...BUILT_IN_ENCAPS.keys(), ...build.vips.map(({ config }) => encap.of(config))]),
  ];
  const sizes = Int32Array.from(names, (name) => known.get(name) as number);
  const kinds = build.allocate(build.vipLimit);
  for (const { id, config } of build.vips) kinds[id] = names.indexOf(encap.of(config));
  build.set(outputs, { kinds, names, sizes, neighbours: await buildNeighbours(build), guePort });
}

/** A tunnel must carry the packets that no IPv6 sender can be told to shrink (RFC 7676, section 3.2). */
export function warnOfLowMtu({ config, mtu }: Build, known: Sizes, log: Log): void {
  if (mtu >= LEAST_IPV6_MTU + HeaderBytes.ipv6 + Math.max(...known.values())) return;
  for (const vip of config.vips) {
    const { match, members, name } = vip;
    const prefixes = match.kind === 'prefix' ? [match.prefix] : match.group.prefixes;
    if (!prefixes.some(({ address }) => address.family === 6)) continue;
    const kind = encap.of(vip);
    const outer = members.some(({ address }) => address.family === 6) ? HeaderBytes.ipv6 : HeaderBytes.ipv4;
    const needed = LEAST_IPV6_MTU + (kind === 'l2' ? 0 : outer + (known.get(kind) as number));
    if (mtu >= needed) continue;
    log.warn(
      `with an MTU of ${mtu}, IPv6 clients of ${JSON.stringify(name)} cannot send full packets. Raise it to ${needed}`,
    );
    return;
  }
}

export function writeTunnels(pipeline: Pipeline): void {
  const { batch } = pipeline;
  const { view, offset, length, network, ipLength, family, backend, tunnelBytes } = batch;
  const notOnLink = pipeline.dropReason('not-on-link', 'An l2 backend is off the link, or does not answer');
  const nested = pipeline.dropReason('tunnel-nested');
  const tooBig = pipeline.dropReason('too-big');
  const expired = declareExpiry(pipeline);
  let current: Output | undefined;
  pipeline.hooks.generation.tap('tunnels-output', (generation) => {
    current = generation.get(outputs);
  });

  pipeline.hooks.encap.tap({ name: 'tunnels-size', stage: Stage.fit - 50 }, () => {
    if (current === undefined) return;
    const { kinds, sizes } = current;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      const kind = kindOf(batch, i, kinds);
      if (kind === Kind.gre) continue;
      if (tunnelBytes[i] !== HeaderBytes.gre) batch.flag(i, Flag.ownTunnel);
      // GUE to a backend that is itself a UDP VIP would come round again, in one more tunnel each time.
      else if (kind === Kind.gue && isGue(batch, i)) batch.drop(i, nested);
      else tunnelBytes[i] = sizes[kind];
    }
  });

  function frameDirectly(i: number, neighbours: Int32Array): void {
    const n = backend[i] * Neighbour.words;
    if (n >= neighbours.length || neighbours[n + Neighbour.known] === 0) batch.drop(i, notOnLink);
    else if (ipLength[i] > pipeline.innerMtu(i)) batch.drop(i, tooBig);
    // The frame has no room for a mark, so only the TTL ends a loop between two balancers.
    else if (!spendHop(batch, i)) batch.drop(i, expired);
    else {
      const frame = network[i] - HeaderBytes.ethernet;
      for (let w = 0; w < 3; w++) view.setInt32(frame + 4 * w, neighbours[n + Neighbour.macs + w]);
      view.setUint16(network[i] - 2, family[i] === 4 ? EtherType.ipv4 : EtherType.ipv6);
      offset[i] = frame;
      length[i] = HeaderBytes.ethernet + ipLength[i];
      batch.flag(i, Flag.framed);
    }
  }

  pipeline.hooks.encap.tap({ name: 'tunnels-wrap', stage: Stage.wrap }, () => {
    if (current === undefined) return;
    const { kinds, sizes, neighbours, guePort } = current;
    const seed = pipeline.generation.hashSeed;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      const kind = kindOf(batch, i, kinds);
      if (kind === Kind.gre || kind >= Kind.registered) continue;
      // A tap since the one above may have set a size of its own.
      if (tunnelBytes[i] !== sizes[kind]) continue;
      if (kind === Kind.ipip) pipeline.wrap(i, protocolFor(family[i]));
      else if (kind === Kind.l2) frameDirectly(i, neighbours);
      else {
        const gap = pipeline.wrap(i, IpProtocol.udp);
        if (gap !== NONE) writeGue(batch, i, gap, guePort, seed);
      }
      // A later tap can wrap the packet anew only if it says how much room it needs.
      tunnelBytes[i] = NO_TUNNEL;
    }
  });
}
