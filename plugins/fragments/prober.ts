// Asks the peers, round by round, whether they work.
import { randomInt } from 'node:crypto';
import type { Address } from 'maglev-lb';
import { type Heard, Liveness } from './liveness.ts';
import { includesAddress } from './peers.ts';
import { PingReplies } from './ping-replies.ts';
import { fragmentProbe, noteOf, pingProbe, type Service, sourceThatReturns } from './probe.ts';
import { Board, postProbes, REFUSED } from './probe-board.ts';

/** What one generation says of the cluster. */
export interface Cluster {
  readonly listed: readonly Address[];
  readonly sources: readonly Address[];
  readonly hashSeed: number;
  readonly services: readonly Service[];
  /** The other balancers. One that no packet can reach has no backend id. */
  readonly others: readonly { readonly address: Address; readonly backend: number | undefined }[];
}

interface Peer {
  readonly liveness: Liveness;
  readonly token: number;
  /** The one for which it last answered. While a config is rolled out, it may lack the others. */
  service: number;
}

export class Prober {
  private peers = new Map<string, Peer>();
  private cluster: Cluster | undefined;
  private readonly returning = new Map<string, Address>();
  private readonly pings = new PingReplies();
  private rounds = 0;

  constructor(readonly board: Int32Array) {}

  whyDown({ text }: Address): string | undefined {
    return this.peers.get(text)?.liveness.whyDown;
  }

  setCluster(cluster: Cluster): void {
    const before = this.cluster;
    this.cluster = cluster;
    if (before?.services !== cluster.services) this.returning.clear();
    const known = this.peers;
    this.peers = new Map();
    for (const [slot, { address }] of cluster.others.entries()) {
      const peer = known.get(address.text) ?? {
        liveness: new Liveness(),
        token: randomInt(1, 2 ** 30),
        service: 0,
      };
      this.peers.set(address.text, peer);
      if (Atomics.exchange(this.board, Board.tokens + slot, peer.token) !== peer.token)
        Atomics.store(this.board, Board.answers + slot, 0);
    }
  }

  /** No round will run for a while. */
  pause(): void {
    for (const { liveness } of this.peers.values()) liveness.excuse();
    this.pings.close();
  }

  /** Reads the answers and asks again. Returns whether a peer's state has changed. */
  round(): boolean {
    const { board, cluster } = this;
    // Our own packet thread is behind, which says nothing of the peers.
    if (!cluster || cluster.services.length === 0 || Atomics.load(board, Board.unsent) > 0) return false;
    this.pings.readInto(board);
    const another = this.rounds++ % 2 === 1 ? randomInt(cluster.services.length) : undefined;
    const probes: { backend: number; packet: Buffer }[] = [];
    let hasChanged = false;
    for (const [slot, { address, backend }] of cluster.others.entries()) {
      const peer = this.peers.get(address.text) as Peer;
      const { liveness } = peer;
      const own = cluster.sources.find(({ family }) => family === address.family) as Address;
      const answer = Atomics.exchange(board, Board.answers + slot, 0);
      const heard: Heard = answer === 0 ? 'nothing' : answer === REFUSED ? 'refusal' : 'answer';
      const before = liveness.whyDown;
      if (answer > 0) peer.service = answer - 1;
      liveness.hear(heard, includesAddress(cluster.listed, own));
      hasChanged ||= liveness.whyDown !== before;
      if (backend === undefined || !liveness.isDue) continue;
      const service = (another ?? peer.service) % cluster.services.length;
      const note = noteOf(own, slot, peer.token, service);
      for (const packet of this.probesFor(cluster, service, own, note, liveness.needsPing))
        probes.push({ backend, packet });
    }
    if (![...this.peers.values()].some(({ liveness }) => liveness.needsPing)) this.pings.close();
    postProbes(board, probes);
    return hasChanged;
  }

  private *probesFor(
    cluster: Cluster,
    index: number,
    own: Address,
    note: Buffer,
    withPing: boolean,
  ): Generator<Buffer> {
    const { services, sources, listed, hashSeed } = cluster;
    const service = services[index];
    const source = sources.find(({ family }) => family === service.address.family);
    if (includesAddress(listed, own)) {
      const key = `${index} ${own.text}`;
      // A peer's plugins may refuse other networks, but not the cluster's own.
      const from =
        this.returning.get(key) ??
        sourceThatReturns(service, source ?? service.address, own, listed, hashSeed);
      this.returning.set(key, from);
      yield fragmentProbe(from, service, note);
    }
    if (withPing && source && this.pings.listen(source.family)) yield pingProbe(source, service, note);
  }
}
