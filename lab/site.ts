// What a lab is made of, and the building of it. Parts are planned first, and then made in one step.

import type { Config } from '../core/config/model.ts';
import { parseAddress } from '../platform/address.ts';
import { Agent } from './agent.ts';
import { LabBackend } from './backend.ts';
import { LabBalancer } from './balancer.ts';
import { awaitRoutes, bfdOf, startBird } from '../plugins/bgp/lab/bird.ts';
import { type Changes, type Host, type Network, requireTools } from './namespace.ts';
import type { ClusterOptions, LabOptions } from './options.ts';
import { peeringEnvironment } from '../plugins/bgp/lab/peering.ts';
import { backendsOf, type Dual, hostPrefix, prefixesOf, unique } from './plan.ts';
import { planService } from './service.ts';
import { FIRST_SWITCH, LabSwitch, switchesOf } from '../plugins/offload/lab/switch.ts';
import { merge, type Topology, vipRoute } from './topology.ts';

export interface LabCluster {
  /** Counts from 1. The cluster's bridge on the router is `lan1`, `lan2` and so on. */
  readonly number: number;
  readonly options: ClusterOptions;
  /** The router's addresses on that bridge. */
  readonly gateway: Dual;
  readonly balancers: LabBalancer[];
}

export interface Loaded {
  readonly configPath: string;
  readonly config: Config;
  readonly env?: NodeJS.ProcessEnv;
}

/** Keeps a process within the usual limit on open files. */
const BACKENDS_PER_AGENT = 25;

export class Site {
  readonly client: Host;
  readonly router: Host;
  readonly clientAddress: Dual;
  readonly clusters: LabCluster[] = [];
  /** Those of all clusters, on hosts `lb1`, `lb2` and so on. */
  readonly balancers: LabBalancer[] = [];
  readonly backends: LabBackend[] = [];
  /** Those that the offload plugin names, on hosts `sw1`, `sw2` and so on. */
  readonly switches: LabSwitch[] = [];
  /** The names of the parts that `grow` has built. */
  private readonly built = new Set<string>();
  private readonly agents: Agent[] = [];
  private pending: Changes[];
  private routing: Promise<unknown> = Promise.resolve();
  private closing = false;

  constructor(
    readonly network: Network,
    protected readonly topology: Topology,
    protected readonly options: LabOptions,
  ) {
    this.client = topology.client;
    this.router = topology.router;
    this.clientAddress = topology.clientAddress;
    this.pending = [topology.clientAndRouter()];
  }

  backend(address: string): LabBackend {
    const { text } = parseAddress(address);
    const found = this.backends.find((backend) => backend.address.text === text);
    if (!found) throw new Error(`The lab has no backend ${address}`);
    return found;
  }

  /** Kills everything at once. Call `stop` on a balancer first to let it drain. */
  async close(): Promise<void> {
    this.closing = true;
    await this.network.close();
  }

  /** For `startLab`. */
  async build(clusters: readonly ClusterOptions[], loaded: readonly Loaded[][]): Promise<void> {
    for (const [i, options] of clusters.entries()) {
      const cluster = { number: i + 1, options, gateway: this.topology.gateway(i + 1), balancers: [] };
      this.clusters.push(cluster);
      this.pending.push(this.topology.lan(cluster.number, loaded[i][0].config.nextHopMac));
      for (const balancer of loaded[i]) this.planBalancer(cluster, balancer);
      this.planSwitches(cluster, loaded[i][0].config);
    }
    await this.grow();
    await startBird(this.network, this.router, this.clusters);
    await Promise.all(this.switches.map((one) => one.start()));
    if (this.options.start !== false) await Promise.all(this.balancers.map((balancer) => balancer.start()));
  }

  protected planBalancer(cluster: LabCluster, { configPath, config, env }: Loaded): LabBalancer {
    const index = this.balancers.length;
    const position = cluster.balancers.length;
    const host = this.network.host(`lb${index + 1}`);
    const address = this.topology.balancerAddress(cluster.number, position);
    const bfd = bfdOf(cluster);
    const balancer: LabBalancer = new LabBalancer({
      host,
      index,
      address,
      configPath,
      shard: cluster.options.shard,
      config,
      env: { ...(bfd && peeringEnvironment(address, cluster.gateway, bfd)), ...env },
      routed: () => bfd && awaitRoutes(this.router, balancer),
      onChange: () => this.route(),
      onLog: (line, entry) => this.options.onLog?.(host.name, line, entry),
    });
    this.balancers.push(balancer);
    cluster.balancers.push(balancer);
    this.pending.push(this.topology.balancer(host, cluster.number, position, config.cpus?.length ?? 1));
    return balancer;
  }

  private planSwitches(cluster: LabCluster, config: Config): void {
    const { network, router, topology } = this;
    for (const options of switchesOf(config)) {
      const index = this.switches.length;
      const host = network.host(`sw${index + 1}`);
      const address = topology.balancerAddress(cluster.number, FIRST_SWITCH + index);
      const mtu = topology.mtus.balancers;
      this.switches.push(new LabSwitch({ network, router, cluster, host, index, address, mtu, options }));
      this.pending.push(this.switches[index].changes());
    }
  }

  private planOnce(name: string, plan: () => Changes): void {
    if (!this.built.has(name)) this.pending.push(plan());
    this.built.add(name);
  }

  /** Builds what the balancers' configs need and the lab lacks. */
  protected async grow(): Promise<void> {
    const { topology } = this;
    const configs = this.balancers.map((balancer) => balancer.config);
    const service = planService(configs, topology.sink);
    if (service.redirects) requireTools({ nft: 'nftables' });
    for (const address of backendsOf(configs.flatMap((config) => config.vips))) {
      this.planOnce(`backend ${address.text}`, () => {
        const host = this.network.host(`be${this.backends.length + 1}`);
        const group = Math.floor(this.backends.length / BACKENDS_PER_AGENT);
        this.agents[group] ??= new Agent(this.network.builder);
        this.backends.push(new LabBackend(host, address, service, this.agents[group]));
        return topology.backend(host, this.backends.length, address);
      });
    }
    for (const cluster of this.clusters) {
      for (const balancer of cluster.balancers) this.planAttachments(cluster, balancer, service.vips);
    }
    const changes = [
      ...this.pending,
      ...this.backends.map(({ host }) => topology.ownVips(host, service.vips)),
    ];
    this.pending = [];
    await this.network.apply(merge(changes));
    await Promise.all([...this.backends.map((backend) => backend.serve(service)), this.route()]);
  }

  /** A balancer's tunnel sources, and its way to the backends that must share its network. */
  private planAttachments(cluster: LabCluster, balancer: LabBalancer, vips: readonly string[]): void {
    const { host, config, address: own } = balancer;
    for (const source of config.source) {
      const isTaken = this.built.has(`backend ${source.text}`) || vips.includes(hostPrefix(source).text);
      if (isTaken) continue;
      this.planOnce(`source ${source.text}`, () => this.topology.source(host, cluster.number, own, source));
    }
    for (const one of this.switches.filter(({ setup }) => setup.cluster === cluster)) {
      this.planOnce(`${host.name} ${one.host.name}`, () => one.routesFrom(host));
    }
    const direct = config.vips.filter((vip) => cluster.options.onLink || vip.pluginKeys.encap === 'l2');
    for (const address of backendsOf(direct)) {
      const backend = this.backend(address.text).host;
      this.planOnce(`${cluster.number} ${backend.name}`, () =>
        this.topology.joinLan(backend, address, cluster.number),
      );
      this.planOnce(`${host.name} ${backend.name}`, () => ({
        ip: [[host, `route add ${address.text} dev eth0`]],
      }));
    }
  }

  /** Points the router's VIP routes at the balancers that forward now. Updates run one after another. */
  private route(): Promise<void> {
    const update = async (): Promise<void> => {
      const routes = new Map<string, string>();
      for (const { options, balancers } of this.clusters.filter((cluster) => !bfdOf(cluster))) {
        const live = balancers.filter((balancer) => balancer.forwarding).map((balancer) => balancer.address);
        const served = unique(balancers.flatMap(({ config }) => config.vips.flatMap(prefixesOf)));
        for (const prefix of options.routes ?? served.map(({ text }) => text)) {
          if (!routes.has(prefix)) routes.set(prefix, vipRoute(prefix, live));
        }
      }
      if (!this.closing) await this.router.ip([...routes.values()].join('\n'));
    };
    const done = this.routing.then(update, update);
    this.routing = done;
    return done;
  }
}
