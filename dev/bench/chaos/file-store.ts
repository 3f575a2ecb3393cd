// Delivers a config by rewriting each balancer's file, and sending it SIGHUP.
import { isDeepStrictEqual } from 'node:util';
import type { LabBalancer } from '../../../lab/balancer.ts';
import type { Cluster } from './cluster.ts';
import type { ConfigStore, Delivery } from './config-store.ts';
import { untilLogged } from './waits.ts';

function weightsOf(backends: readonly { address: string; weight: number }[]): Map<string, number> {
  return new Map(backends.map(({ address, weight }) => [address, weight]));
}

class FileStore implements ConfigStore {
  readonly isUp = true;
  private good = '';

  constructor(private readonly cluster: Cluster) {}

  async push(config: string): Promise<void> {
    this.good = config;
    this.cluster.rewriteConfigs(config);
    for (const balancer of this.cluster.lab.balancers) balancer.signal('SIGHUP');
  }

  async pushBad(config: string, balancers: readonly LabBalancer[]): Promise<void> {
    this.cluster.rewriteConfigs(config);
    const refusals = balancers.map((balancer) => {
      balancer.signal('SIGHUP');
      return untilLogged(balancer, /^reload refused/, balancer.logs.length);
    });
    await Promise.all(refusals);
    // No balancer starts from a bad file.
    await this.push(this.good);
  }

  async lagOf(balancer: LabBalancer): Promise<string | undefined> {
    const served = weightsOf((await this.cluster.vip(balancer)).members);
    const isCurrent = isDeepStrictEqual(served, weightsOf(JSON.parse(this.good).pools.web.backends));
    return isCurrent ? undefined : `serves the weights ${JSON.stringify([...served])}`;
  }

  /** A balancer's file is its copy, and `push` has written it. */
  async awaitCopies(): Promise<void> {}
}

export const byFiles: Delivery = {
  faults: [],
  pluginsFor: () => [],
  open: async (cluster) => new FileStore(cluster),
};
