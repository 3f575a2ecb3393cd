// Which balancer gathers a datagram. Balancers of every version must agree on it: see README.md.
import { type Address, type Build, hashBytes, NONE } from 'maglev-lb';
import { avalanche } from './datagram.ts';

/** Each is scored for each fragment. */
export const MOST_PEERS = 256;

/** Words of a peer. */
enum Peer {
  hash = 0,
  /** Its backend id, or `NONE` for this machine. */
  backend = 1,
  words = 2,
}

export function includesAddress(list: readonly Address[], { text }: Address): boolean {
  return list.some((address) => address.text === text);
}

export function buildPeers(build: Build, peers: readonly Address[]): Int32Array {
  const table = build.allocate(peers.length * Peer.words);
  // The order settles ties.
  const sorted = peers.toSorted((a, b) => a.family - b.family || Buffer.compare(a.bytes, b.bytes));
  sorted.forEach((peer, index) => {
    const backend = includesAddress(build.sources, peer) ? NONE : build.backendId(peer);
    table.set([hashBytes(peer.bytes, build.config.hashSeed), backend], index * Peer.words);
  });
  return table;
}

export function scoreOf(tupleHash: number, peerHash: number): number {
  return avalanche(tupleHash ^ peerHash) >>> 1;
}

/** The backend id of the peer with the highest score for a 3-tuple, or `NONE` if that is this machine. */
export function choosePeer(table: Int32Array, tupleHash: number): number {
  let chosen = NONE;
  let best = -1;
  for (let p = 0; p < table.length; p += Peer.words) {
    const score = scoreOf(tupleHash, table[p + Peer.hash]);
    if (score <= best) continue;
    best = score;
    chosen = table[p + Peer.backend];
  }
  return chosen;
}
