// In the chaos run the balancers follow an etcd on the router, which a fault of its own kills.
import type { ChildProcess } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Cluster, Report } from '../../../../dev/bench/chaos/cluster.ts';
import type { ConfigStore, Delivery } from '../../../../dev/bench/chaos/config-store.ts';
import type { Fault } from '../../../../dev/bench/chaos/faults.ts';
import { untilNo } from '../../../../dev/bench/chaos/waits.ts';
import type { LabBalancer } from '../../../../lab/balancer.ts';
import { exitStatus, requireTools } from '../../../../lab/namespace.ts';
import { EtcdClient } from '../../client.ts';
import { optionsSchema } from '../../options.ts';

/** The router's address on the balancers' network. */
const ENDPOINT = 'http://10.200.1.1:2379';
const COPY = 'copy';

interface Following {
  readonly connected?: boolean;
  readonly revision?: number;
  readonly refusedRevision?: number;
}

function followingIn(status: Report): Following {
  return (status as { etcd?: Following }).etcd ?? {};
}

class EtcdStore implements ConfigStore {
  readonly fullDiskLog = /^cannot save the last good copy.*ENOSPC/;
  /** Of the last good config. */
  private revision = 0;
  private server: ChildProcess | undefined;

  constructor(
    private readonly cluster: Cluster,
    private readonly client: EtcdClient,
  ) {}

  get isUp(): boolean {
    return this.server !== undefined;
  }

  async start(): Promise<void> {
    const { network, router } = this.cluster.lab;
    const peer = 'http://127.0.0.1:2380';
    const flags = {
      'data-dir': `${network.scratch}/etcd`,
      'listen-client-urls': ENDPOINT,
      'advertise-client-urls': ENDPOINT,
      'listen-peer-urls': peer,
      'initial-advertise-peer-urls': peer,
      'initial-cluster': `default=${peer}`,
      'heartbeat-interval': 20,
      'election-timeout': 100,
    };
    const command = ['etcd', ...Object.entries(flags).map(([name, value]) => `--${name}=${value}`)];
    this.server = router.spawn(command, { stdio: 'ignore' });
    await untilNo(async () => void (await this.client.get({ withValue: false })));
  }

  async kill(): Promise<void> {
    const server = this.server as ChildProcess;
    this.server = undefined;
    server.kill('SIGKILL');
    await exitStatus(server);
  }

  async push(config: string): Promise<void> {
    this.revision = await this.client.put(Buffer.from(config));
  }

  /** It stays in etcd until the next good one, so balancers also start while it is there. */
  async pushBad(config: string, balancers: readonly LabBalancer[]): Promise<void> {
    await this.awaitCopies(balancers);
    const revision = await this.client.put(Buffer.from(config));
    await this.cluster.untilAll(
      balancers,
      'refuse it',
      (status) => followingIn(status).refusedRevision === revision,
    );
  }

  async lagOf(_: LabBalancer, status: Report): Promise<string | undefined> {
    const { revision } = followingIn(status);
    return revision === this.revision ? undefined : `serves revision ${revision}`;
  }

  /** One whose disk had no room must catch up. */
  awaitCopies(balancers: readonly LabBalancer[]): Promise<void> {
    const isBehind = (one: LabBalancer): boolean =>
      JSON.parse(readFileSync(this.cluster.onDisk(one, COPY), 'utf8')).revision !== this.revision;
    return untilNo(() => balancers.some(isBehind) && "a balancer's copy of the config is out of date");
  }
}

const killEtcd: Fault = {
  name: 'kill etcd',
  needsStore: true,
  async run(scene, meanwhile) {
    const { cluster } = scene;
    const etcd = cluster.store as EtcdStore;
    await etcd.awaitCopies(scene.present);
    await etcd.kill();
    await cluster.untilAll(scene.present, 'miss etcd', (status) => !followingIn(status).connected);
    await meanwhile();
    await etcd.start();
    await cluster.untilAll(scene.present, 'find etcd again', (status) => followingIn(status).connected);
  },
};

export const delivery: Delivery = {
  faults: [killEtcd],
  pluginsFor: (disk) => [{ use: 'etcd', options: { endpoints: [ENDPOINT], cacheFile: join(disk, COPY) } }],
  async open(cluster) {
    requireTools({ etcd: 'etcd-server' });
    const { lab } = cluster;
    const { hostname, port } = new URL(ENDPOINT);
    const endpoints = `http://127.0.0.1:${await lab.expose(lab.router, Number(port), hostname)}`;
    const store = new EtcdStore(cluster, new EtcdClient(optionsSchema.parse({ endpoints, timeout: '30s' })));
    await store.start();
    return store;
  },
};
