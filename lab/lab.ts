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

import { parseAddress } from '../platform/address.ts';
import { compileDpdkAddon } from '../platform/dpdk/addon.ts';
import { UserError } from '../platform/errors.ts';
import { compileSystemAddon } from '../platform/linux/system.ts';
import { loadConfig } from '../plugins/load.ts';
import { withAddedBackends } from '../runtime/offline/planned.ts';
import type { Spread } from './agent/survey.ts';
import { Agent } from './agent.ts';
import type { LabBalancer } from './balancer.ts';
import { createNetwork, type Host } from './namespace.ts';
import type { BalancerOptions, ClusterOptions, LabOptions, SurveyOptions } from './options.ts';
import { AddressPlan, checkBuildable, MAX_BALANCERS } from './plan.ts';
import { readRoutes } from './routes.ts';
import { compileSetnsAddon } from './setns.ts';
import { type Loaded, Site } from './site.ts';
import { Topology } from './topology.ts';

/** Room for any tunnel header around a 1500-byte packet. */
const WIDE_MTU = 1600;

/** A site, and what a test or a command does with it. */
export class Lab extends Site {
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

  /** What the plugins have to tell a person about this lab, a paragraph each. */
  async describe(): Promise<string[]> {
    return (await this.parts.each((hooks) => hooks.describe?.())).flatMap(([, text]) => text || []);
  }

  /** Sets both ends of the link between a host and the router. */
  async setMtu(host: Host, mtu: number): Promise<void> {
    await host.ip(`link set dev eth0 mtu ${mtu}`);
    await this.router.ip(`link set dev ${host.name} mtu ${mtu}`);
  }

  /** Builds one more balancer. Unless the lab has `start: false`, it starts and joins the routes. */
  async addBalancer(options: BalancerOptions = {}, cluster = this.clusters[0]): Promise<LabBalancer> {
    checkCount(this.balancers.length + 1);
    const balancer = this.planBalancer(cluster, await load(cluster.options, options, this.options));
    await this.grow();
    if (this.options.start !== false) await balancer.start();
    return balancer;
  }

  /**
   * Reads the config files again, and builds the backends and VIPs that are new. It removes nothing, and
   * tells no balancer: follow it with `balancer.signal('SIGHUP')`.
   */
  async refresh(): Promise<void> {
    const loads = this.balancers.map(({ setup }) => readConfig(setup.configPath, setup.shard, this.options));
    const configs = (await Promise.all(loads)).map(({ config }) => config);
    checkBuildable(configs);
    this.topology.plan.checkStillFree(configs);
    for (const [i, balancer] of this.balancers.entries()) balancer.config = configs[i];
    await this.grow();
  }
}

function checkCount(balancers: number): void {
  if (Number.isInteger(balancers) && balancers >= 1 && balancers <= MAX_BALANCERS) return;
  throw new UserError(`The lab cannot run ${balancers} balancers. Ask for 1 to ${MAX_BALANCERS}`);
}

async function readConfig(
  path: string | undefined,
  shard: string | undefined,
  { addedBackends, plugins }: LabOptions,
) {
  const { source, config, control } = await loadConfig(path, shard, plugins);
  // A plugin may work only on a network. If it fails there too, the balancer says why.
  return { source, config: addedBackends ? await withAddedBackends(control).catch(() => config) : config };
}

async function load(cluster: ClusterOptions, balancer: BalancerOptions, lab: LabOptions): Promise<Loaded> {
  const path = balancer.config ?? cluster.config;
  const { source, config } = await readConfig(path, cluster.shard, lab);
  return {
    configPath: source.path,
    config,
    modules: source.modules,
    env: { ...cluster.env, ...balancer.env },
  };
}

function loadCluster(cluster: ClusterOptions, lab: LabOptions): Promise<Loaded[]> {
  const { balancers = 1 } = cluster;
  checkCount(typeof balancers === 'number' ? balancers : balancers.length);
  if (typeof balancers === 'number')
    return load(cluster, {}, lab).then((loaded) => Array(balancers).fill(loaded));
  return Promise.all(balancers.map((balancer) => load(cluster, balancer, lab)));
}

/** Builds a lab, and resolves when its backends serve and its balancers forward. */
export async function startLab(options: LabOptions): Promise<Lab> {
  const clusters = options.clusters ?? [options];
  const loaded = await Promise.all(clusters.map((cluster) => loadCluster(cluster, options)));
  const configs = loaded.flat().map(({ config }) => config);
  checkCount(configs.length);
  checkBuildable(configs);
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
