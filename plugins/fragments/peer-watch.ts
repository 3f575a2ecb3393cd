// The controller's part in checking peers: it runs the rounds, and says which peers a generation uses.
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Address,
  type Build,
  type Config,
  type Controller,
  ControlStage,
  hashBytes,
  type Vip,
} from 'maglev-lb';
import { NOTICE_MILLISECONDS, ROUND_MILLISECONDS } from './liveness.ts';
import { includesAddress } from './peers.ts';
import { type Service, servicesOf } from './probe.ts';
import { BOARD_WORDS, Board } from './probe-board.ts';
import type { Probing } from './probe-stage.ts';
import { type Cluster, Prober } from './prober.ts';

export interface PeerChoice {
  /** Those that get fragments. This balancer is always one, if it is listed. */
  readonly live: readonly Address[];
  /** How many other balancers are up, and how many down. */
  readonly counts: { readonly up: number; readonly down: number };
  /** Unset while there is no peer to check. */
  readonly probing: Probing | undefined;
}

interface Proposal {
  readonly cluster: Cluster;
  /** The reason for each peer that is left out, by address. */
  readonly down: ReadonlyMap<string, string>;
}

const NO_CLUSTER: Cluster = { listed: [], sources: [], hashSeed: 0, services: [], others: [] };

export class PeerWatch {
  private prober: Prober | undefined;
  private readonly services = new WeakMap<Config, readonly Service[]>();
  private proposed: Proposal | undefined;
  private serving: Proposal | undefined;
  private timer: NodeJS.Timeout | undefined;
  private isRunning = false;
  private stoppingSince: number | undefined;

  constructor(private readonly controller: Controller) {
    if (!controller.live) return;
    const { hooks } = controller;
    hooks.commit.tap({ name: 'fragments', stage: ControlStage.early }, () => this.commit());
    hooks.forwarding.tap('fragments', () => this.follow());
    hooks.start.tap('fragments', () => this.run(true));
    hooks.stop.tap('fragments', () => this.run(false));
    // Peers learn of the stop while other plugins drain, and take over our share before we go.
    hooks.drain.tap({ name: 'fragments', stage: ControlStage.early }, () => {
      this.stoppingSince = performance.now();
      this.follow();
    });
    hooks.drain.tapPromise({ name: 'fragments-notice', stage: ControlStage.late }, async () => {
      const left = (this.stoppingSince ?? 0) + NOTICE_MILLISECONDS - performance.now();
      if (this.timer && left > 0) await sleep(left);
    });
  }

  /** Call it in the `build` tap. `vips` are those that take fragments. */
  choose(build: Build, peers: readonly Address[], vips: readonly Vip[]): PeerChoice {
    const listed = [...new Map(peers.map((peer) => [peer.text, peer])).values()];
    const others = listed.filter((peer) => !includesAddress(build.sources, peer));
    this.proposed = undefined;
    if (!this.controller.live || others.length === 0)
      return { live: listed, counts: { up: others.length, down: 0 }, probing: undefined };

    this.prober ??= new Prober(this.controller.allocate(BOARD_WORDS));
    const down = new Map<string, string>();
    for (const peer of others) {
      const reason = build.whyUnreachable(peer) ?? this.prober.whyDown(peer);
      if (reason) down.set(peer.text, reason);
    }
    const { config, sources } = build;
    const services = this.services.get(config) ?? vips.flatMap(servicesOf);
    this.services.set(config, services);
    const ways = others.map((address) => ({
      address,
      backend: build.whyUnreachable(address) ? undefined : build.backendId(address),
    }));
    this.proposed = { down, cluster: { listed, sources, hashSeed: config.hashSeed, services, others: ways } };
    const askers = new Map(others.map((peer) => [hashBytes(peer.bytes, 0) | 0, build.backendId(peer)]));
    return {
      live: listed.filter(({ text }) => !down.has(text)),
      counts: { up: others.length - down.size, down: down.size },
      probing: { board: this.prober.board, askers },
    };
  }

  private commit(): void {
    const { proposed, serving, controller } = this;
    for (const { address } of proposed?.cluster.others ?? []) {
      const [reason, before] = [proposed, serving].map((each) => each?.down.get(address.text));
      const fields = { peer: address.text };
      if (reason && !before) controller.log.warn(`fragment peer is down: ${reason}`, fields);
      else if (before && !reason) controller.log.info('fragment peer is up', fields);
    }
    this.serving = proposed;
    this.prober?.setCluster(proposed?.cluster ?? NO_CLUSTER);
    this.follow();
  }

  private run(isRunning: boolean): void {
    this.isRunning = isRunning;
    this.follow();
  }

  /** A balancer that does not forward would find every peer dead, so their states stand meanwhile. */
  private follow(): void {
    const { prober, controller } = this;
    if (!prober) return;
    const works = this.isRunning && controller.forwarding;
    Atomics.store(prober.board, Board.isWilling, Number(works && this.stoppingSince === undefined));
    if (works && this.serving) {
      this.timer ??= setInterval(() => prober.round() && controller.rebuild(), ROUND_MILLISECONDS);
      return;
    }
    clearInterval(this.timer);
    this.timer = undefined;
    prober.pause();
  }
}
