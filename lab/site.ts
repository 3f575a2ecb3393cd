// What a lab is made of, and the building of it. Hosts and links are planned first, and then made in one step.

import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import type { Config } from '../core/config/model.ts';
import type { Key } from '../core/key.ts';
import type { LabCluster, LabContext } from '../core/parts/lab.ts';
import { type Address, parseAddress } from '../platform/address.ts';
import { show } from '../platform/wording.ts';
import type { PluginModule } from '../runtime/config/plugin-module.ts';
import { Agent } from './agent.ts';
import { LabBackend } from './backend.ts';
import { LabBalancer } from './balancer.ts';
import { type Changes, type Host, type Network, requireTools } from './namespace.ts';
import type { ClusterOptions, LabOptions } from './options.ts';
import { Parts } from './parts.ts';
import { backendsOf, type Dual, hostPrefix, prefixesOf, unique } from './plan.ts';
import { awaitRoutes } from './routes.ts';
import { planService } from './service.ts';
import { MAX_PLUGIN_HOSTS, merge, type Topology, vipRoute } from './topology.ts';

export interface Cluster extends LabCluster {
  readonly options: ClusterOptions;
  readonly balancers: LabBalancer[];
}

export interface Loaded {
  readonly configPath: string;
  readonly config: Config;
  /** Those of `--plugin`. */
  readonly modules: readonly PluginModule[];
  readonly env?: NodeJS.ProcessEnv;
}

/** Keeps a process within the usual limit on open files. */
const BACKENDS_PER_AGENT = 25;
/** The router's interface to a host bears the host's name. */
const INTERFACE_NAME = /^[a-z][a-z\d-]{0,14}$/i;
const OWN_NAMES = /^(client|router|lo|(lb|be)\d+|lan\d.*)$/;

export class Site {
  readonly client: Host;
  readonly router: Host;
  readonly clientAddress: Dual;
  readonly clusters: Cluster[] = [];
  /** Those of all clusters, on hosts `lb1`, `lb2` and so on. */
  readonly balancers: LabBalancer[] = [];
  readonly backends: LabBackend[] = [];
  protected readonly parts = new Parts();
  private readonly services = new Map<string, unknown>();
  private readonly pluginHosts: { name: string; cluster: LabCluster; addresses: readonly Address[] }[] = [];
  /** The names of the things that `grow` has built. */
  private readonly built = new Set<string>();
  private readonly agents: Agent[] = [];
  private pending: Changes[];
  private routing: Promise<unknown> = Promise.resolve();
  private isBuilt = false;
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

  /** A service that a plugin's lab part offers. */
  find<Value>(key: Key<Value>): Value | undefined {
    return this.services.get(key.name) as Value | undefined;
  }

  /** Lets this machine, and its browser, reach a host's TCP port. Gives the port to use on 127.0.0.1. */
  async expose(host: Host, port: number, address = '127.0.0.1'): Promise<number> {
    const server = createServer().listen(0, '127.0.0.1');
    await once(server, 'listening');
    const outer = (server.address() as AddressInfo).port;
    await new Agent(host).ask({ kind: 'relay', address, port }, server).finally(() => server.close());
    return outer;
  }

  /** Kills everything at once. Call `stop` on a balancer first to let it drain. */
  async close(): Promise<void> {
    this.closing = true;
    await this.network.close();
  }

  /** For `startLab`. */
  async build(clusters: readonly ClusterOptions[], loaded: readonly Loaded[][]): Promise<void> {
    for (const [i, options] of clusters.entries()) {
      const cluster: Cluster = {
        number: i + 1,
        options,
        bridge: `lan${i + 1}`,
        gateway: this.topology.gateway(i + 1),
        balancers: [],
        wantsAnnouncements: options.bgp ?? false,
        hasStaticRoutes: true,
      };
      this.clusters.push(cluster);
      this.pending.push(this.topology.lan(cluster.number, loaded[i][0].config.nextHopMac));
      for (const balancer of loaded[i]) this.planBalancer(cluster, balancer);
    }
    await this.parts.setUp(
      this.balancers.map(({ config }) => config),
      loaded[0][0].modules,
      this.contextOfParts(),
    );
    await this.parts.each((hooks) => hooks.plan?.());
    this.isBuilt = true;
    await this.grow();
    await this.parts.each((hooks) => hooks.start?.());
    if (this.options.start !== false) await Promise.all(this.balancers.map((balancer) => balancer.start()));
  }

  protected planBalancer(cluster: Cluster, { configPath, config, modules, env }: Loaded): LabBalancer {
    const index = this.balancers.length;
    const position = cluster.balancers.length;
    const host = this.network.host(`lb${index + 1}`);
    const address = this.topology.balancerAddress(cluster.number, position);
    const balancer: LabBalancer = new LabBalancer({
      host,
      index,
      address,
      configPath,
      shard: cluster.options.shard,
      config,
      env,
      plugins: modules.map(({ file }) => file),
      askParts: () => this.parts.forBalancer(balancer, cluster),
      routed: () => (cluster.hasStaticRoutes ? undefined : awaitRoutes(this.router, balancer)),
      onChange: () => this.route(),
      onLog: (line, entry) => this.options.onLog?.(host.name, line, entry),
    });
    this.balancers.push(balancer);
    cluster.balancers.push(balancer);
    this.pending.push(this.topology.balancer(host, cluster.number, position, config.cpus?.length ?? 1));
    return balancer;
  }

  private contextOfParts(): Omit<LabContext, 'optionsIn'> {
    const { network } = this;
    return {
      router: this.router,
      clusters: this.clusters,
      mtu: this.topology.mtus.balancers,
      isWatched: this.options.watched ?? false,
      scratch: network.scratch,
      outside: (path) => network.outside(path),
      requireTools,
      addHost: (...given) => this.planPluginHost(...given),
      expose: ({ name }, port, address) => this.expose(network.host(name), port, address),
      provide: (key, service) => void this.services.set(key.name, service),
      find: (key) => this.find(key),
    };
  }

  private planPluginHost(...[name, cluster, options]: Parameters<LabContext['addHost']>): {
    host: Host;
    address: Dual;
  } {
    const { addresses = [], bare = false } = options ?? {};
    const index = this.pluginHosts.length;
    if (this.isBuilt) throw new Error('addHost came after the hosts were built. Call it in plan');
    if (index === MAX_PLUGIN_HOSTS) throw new Error(`plugins may add at most ${MAX_PLUGIN_HOSTS} hosts`);
    if (!INTERFACE_NAME.test(name))
      throw new Error(`${show(name)} cannot name a host. Use up to 15 letters, digits and hyphens`);
    if (OWN_NAMES.test(name) || this.pluginHosts.some((one) => one.name === name))
      throw new Error(`the host name ${show(name)} is taken. Choose another`);
    const host = this.network.host(name);
    this.pluginHosts.push({ name, cluster, addresses });
    this.pending.push(this.topology.pluginHost(host, cluster.number, index, addresses, bare));
    return { host, address: this.topology.pluginHostAddress(cluster.number, index) };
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
  private planAttachments(cluster: Cluster, balancer: LabBalancer, vips: readonly string[]): void {
    const { host, config, address: own } = balancer;
    for (const source of config.source) {
      const isTaken = this.built.has(`backend ${source.text}`) || vips.includes(hostPrefix(source).text);
      if (isTaken) continue;
      this.planOnce(`source ${source.text}`, () => this.topology.source(host, cluster.number, own, source));
    }
    // One hop away, as a routing protocol expects.
    for (const { name, addresses } of this.pluginHosts.filter((one) => one.cluster === cluster)) {
      this.planOnce(`${host.name} ${name}`, () => ({
        ip: [[host, ...addresses.map(({ text }) => `route add ${text} dev eth0`)]],
      }));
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
      for (const { options, balancers } of this.clusters.filter((cluster) => cluster.hasStaticRoutes)) {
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
