// Builds a private network of client, router, balancers and backends around configs.
//
//   const lab = await startLab({ config: 'maglev.config.ts', balancers: 3 });
//   await lab.client.exec(['curl', '-s', 'http://203.0.113.10/']);
//   await lab.survey('203.0.113.10', { count: 300 });      // { backends: { '198.51.100.1': 74, … }, failed: 0 }
//   const stopped = await lab.balancers[0].stop();         // its last log entry, with the counters
//   await lab.balancers[0].start();
//   await lab.backend('198.51.100.1').kill();
//   await lab.close();
//
// options.ts has the options, and topology.ts names the interfaces. For any other host or link, use
// `lab.network`. The package must have been built, since the hosts run dist/.
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { loadConfig } from '../cli/load.ts';
import { parseAddress } from '../core/address.ts';
import type { Config } from '../core/config/model.ts';
import { UserError } from '../core/errors.ts';
import { compileDpdkAddon } from '../dpdk/addon.ts';
import { compileSystemAddon } from '../linux/system.ts';
import type { Spread } from './agent/survey.ts';
import { Agent } from './agent.ts';
import { LabBackend } from './backend.ts';
import { LabBalancer } from './balancer.ts';
import { awaitRoutes, bfdOf, readRoutes, startBird } from './bird.ts';
import { type Changes, createNetwork, type Host, type Network, requireTools } from './namespace.ts';
import type { BalancerOptions, ClusterOptions, LabOptions, SurveyOptions } from './options.ts';
import { peeringEnvironment } from './peering.ts';
import {
  AddressPlan,
  backendsOf,
  checkBuildable,
  type Dual,
  hostPrefix,
  MAX_BALANCERS,
  prefixesOf,
  unique,
} from './plan.ts';
import { planService } from './service.ts';
import { compileSetnsAddon } from './setns.ts';
import { FIRST_SWITCH, LabSwitch, switchesOf } from './switch.ts';
import { merge, Topology, vipRoute } from './topology.ts';

export interface LabCluster {
  /** Counts from 1. The cluster's bridge on the router is `lan1`, `lan2` and so on. */
  readonly number: number;
  readonly options: ClusterOptions;
  /** The router's addresses on that bridge. */
  readonly gateway: Dual;
  readonly balancers: LabBalancer[];
}

interface Loaded {
  readonly configPath: string;
  readonly config: Config;
  readonly env?: NodeJS.ProcessEnv;
}

/** Room for any tunnel header around a 1500-byte packet. */
const WIDE_MTU = 1600;
/** Keeps a process within the usual limit on open files. */
const BACKENDS_PER_AGENT = 25;

export class Lab {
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
    private readonly topology: Topology,
    private readonly options: LabOptions,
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

  /** Opens flows from the client to an address, and counts which backends answer. */
  async survey(address: string, options: SurveyOptions = {}): Promise<Spread> {
    const agent = new Agent(this.client);
    const request = { address, port: 80, protocol: 'tcp', count: 100, timeout: 20_000, ...options } as const;
    return (await agent.ask({ kind: 'survey', ...request }).finally(() => agent.kill())) as Spread;
  }

  /** The names of the balancers that the router spreads an address over now. */
  async routesTo(address: string): Promise<string[]> {
    const isRouted = await readRoutes(this.router);
    return this.balancers.filter((one) => isRouted(parseAddress(address), one)).map(({ host }) => host.name);
  }

  /** Lets this machine, and its browser, reach a host's TCP port. Gives the port to use on 127.0.0.1. */
  async expose(host: Host, port: number, address = '127.0.0.1'): Promise<number> {
    const server = createServer().listen(0, '127.0.0.1');
    await once(server, 'listening');
    const outer = (server.address() as AddressInfo).port;
    await new Agent(host).ask({ kind: 'relay', address, port }, server).finally(() => server.close());
    return outer;
  }

  /** Sets both ends of the link between a host and the router. */
  async setMtu(host: Host, mtu: number): Promise<void> {
    await host.ip(`link set dev eth0 mtu ${mtu}`);
    await this.router.ip(`link set dev ${host.name} mtu ${mtu}`);
  }

  /** Builds one more balancer. Unless the lab has `start: false`, it starts and joins the routes. */
  async addBalancer(options: BalancerOptions = {}, cluster = this.clusters[0]): Promise<LabBalancer> {
    checkCount(this.balancers.length + 1);
    const balancer = this.planBalancer(cluster, await load(cluster.options, options));
    await this.grow();
    if (this.options.start !== false) await balancer.start();
    return balancer;
  }

  /**
   * Reads the config files again, and builds the backends and VIPs that are new. It removes nothing, and
   * tells no balancer: follow it with `balancer.signal('SIGHUP')`.
   */
  async refresh(): Promise<void> {
    const loads = this.balancers.map(({ setup }) => loadConfig(setup.configPath, setup.shard));
    const configs = (await Promise.all(loads)).map(({ config }) => config);
    checkBuildable(configs);
    this.topology.plan.checkStillFree(configs);
    for (const [i, balancer] of this.balancers.entries()) balancer.config = configs[i];
    await this.grow();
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

  private planBalancer(cluster: LabCluster, { configPath, config, env }: Loaded): LabBalancer {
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
  private async grow(): Promise<void> {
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

function checkCount(balancers: number): void {
  if (Number.isInteger(balancers) && balancers >= 1 && balancers <= MAX_BALANCERS) return;
  throw new UserError(`The lab cannot run ${balancers} balancers. Ask for 1 to ${MAX_BALANCERS}`);
}

async function load(cluster: ClusterOptions, balancer: BalancerOptions): Promise<Loaded> {
  const path = balancer.config ?? cluster.config;
  const { source, config } = await loadConfig(path, cluster.shard);
  return { configPath: source.path, config, env: { ...cluster.env, ...balancer.env } };
}

function loadCluster(cluster: ClusterOptions): Promise<Loaded[]> {
  const { balancers = 1 } = cluster;
  checkCount(typeof balancers === 'number' ? balancers : balancers.length);
  if (typeof balancers === 'number') return load(cluster, {}).then((loaded) => Array(balancers).fill(loaded));
  return Promise.all(balancers.map((balancer) => load(cluster, balancer)));
}

/** Builds a lab, and resolves when its backends serve and its balancers forward. */
export async function startLab(options: LabOptions): Promise<Lab> {
  const asked = options.clusters ?? [options];
  const loaded = await Promise.all(asked.map(loadCluster));
  // Switches announce their routes by BGP.
  const clusters = asked.map((cluster, i) => ({
    ...cluster,
    bgp: cluster.bgp || switchesOf(loaded[i][0].config).length > 0,
  }));
  const configs = loaded.flat().map(({ config }) => config);
  checkCount(configs.length);
  checkBuildable(configs);
  if (clusters.some(({ bgp }) => bgp)) requireTools({ bird: 'bird2' });
  const plan = new AddressPlan(configs);
  const wide = Math.max(WIDE_MTU, ...configs.map((config) => config.mtu ?? 0));
  const network = await createNetwork();
  const topology = new Topology(network, plan, {
    client: 1500,
    balancers: wide,
    backends: wide,
    ...options.mtu,
  });
  const lab = new Lab(network, topology, options);
  try {
    // Once here, or every host would compile them at the same time.
    compileSystemAddon();
    compileSetnsAddon();
    if (options.start !== false) compileDpdkAddon();
    await lab.build(clusters, loaded);
  } catch (error) {
    await lab.close();
    throw error;
  }
  return lab;
}
