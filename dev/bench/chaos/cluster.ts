// The cluster that the faults hit: three balancers behind BIRD, which follow etcd and each have a tiny disk.
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import type { LabBalancer } from '../../../lab/balancer.ts';
import { type Lab, startLab } from '../../../lab/lab.ts';
import { exitStatus, requireTools } from '../../../lab/namespace.ts';
import { readRoutes } from '../../../lab/routes.ts';
import { parseAddress } from '../../../platform/address.ts';
import { messageOf } from '../../../platform/errors.ts';
import { compileNative } from '../../../platform/linux/compile.ts';
import type { Status, VipDetail } from '../../../plugins/admin/status-schema.ts';
import { EtcdClient } from '../../../plugins/etcd/client.ts';
import { optionsSchema } from '../../../plugins/etcd/options.ts';
import { TABLE_SIZE, type Weights } from './oracle.ts';

export const VIPS = ['203.0.113.10', '2001:db8:f::10'];
export const BACKENDS = Array.from({ length: 12 }, (_, i) =>
  i % 4 === 3 ? `2001:db8:b::${i + 1}` : `198.51.100.${i + 1}`,
);
export const DISK_BYTES = 256 * 1024;
/** Makes a balancer log more than its pipe and its backlog hold. */
export const CHATTER = 'SIGUSR2';

const NAMES = ['lb1', 'lb2', 'lb3'];
/** The router's address on the balancers' network. */
const ETCD = 'http://10.200.1.1:2379';
const ADMIN_PORT = 9464;
const CHECK = { type: 'tcp', port: 80, interval: '200ms', timeout: '300ms', rise: 2, fall: 3 };
const PATIENCE = 90_000;

/** Waits until `trouble` finds none. Past all patience, it throws the last that it found. */
export async function untilNo(trouble: () => unknown): Promise<void> {
  for (const end = performance.now() + PATIENCE; ; await setTimeout(60)) {
    const found = await Promise.resolve().then(trouble).catch(messageOf);
    if (!found) return;
    if (performance.now() > end) throw new Error(`After ${PATIENCE / 1000} s, ${found}`);
  }
}

export function fleetConfig(weights: Weights): { pools: object; vips: object } {
  const backends = Object.entries(weights).map(([address, weight]) => ({ address, weight }));
  const vip = { port: 80, protocol: ['tcp', 'udp'], pools: ['web'], tableSize: TABLE_SIZE };
  return {
    pools: { web: { backends, checks: [CHECK] } },
    vips: { four: { ...vip, address: VIPS[0] }, six: { ...vip, address: VIPS[1] } },
  };
}

/** Its own pool has every backend, so that the lab builds them. It never matches a config in etcd. */
function machineConfig(disk: string, threads: number): string {
  return `import { definePlugin } from 'maglev-lb';
    import { admin, bgp, conntrack, etcd } from 'maglev-lb/plugins';
    const chatter = definePlugin({
      name: 'chatter',
      control({ log }) {
        process.on('${CHATTER}', () => { for (let i = 0; i < 200; i++) log.info('chatter', { x: 'x'.repeat(10_000) }); });
      },
    });
    export default {
      ...${JSON.stringify(fleetConfig(Object.fromEntries(BACKENDS.map((address) => [address, 1]))))},
      cpus: [${Array.from({ length: threads }, (_, i) => i)}],
      plugins: [
        chatter(),
        admin({ listen: ${ADMIN_PORT} }),
        bgp({ asn: 1, peers: [{ address: '192.0.2.1', asn: 2 }], drainTime: '100ms' }),
        conntrack({ capacity: 50_000, stateFile: ${JSON.stringify(join(disk, 'flows'))} }),
        etcd({ endpoints: ['${ETCD}'], cacheFile: ${JSON.stringify(join(disk, 'copy'))} }),
      ],
    };`;
}

export class Cluster {
  /** Of the last good config in etcd. */
  revision = 0;
  private etcd: ChildProcess | undefined;
  private client!: EtcdClient;
  private readonly adminPorts = new Map<LabBalancer, number>();

  private constructor(
    readonly lab: Lab,
    private readonly folder: string,
  ) {}

  /** `folder` is an empty one, which the caller removes. */
  static async start(folder: string, weights: Weights, onLog: (line: string) => void): Promise<Cluster> {
    requireTools({ etcd: 'etcd-server', nft: 'nftables' });
    const balancers = NAMES.map((name) => {
      mkdirSync(join(folder, name));
      writeFileSync(join(folder, `${name}.ts`), machineConfig(join(folder, name), name === 'lb3' ? 2 : 1));
      return { config: join(folder, `${name}.ts`) };
    });
    writeFileSync(join(folder, 'clock'), new BigInt64Array(1));
    const lab = await startLab({
      balancers,
      bgp: true,
      start: false,
      env: {
        LD_PRELOAD: compileNative({
          name: 'clock',
          folder: 'dev/bench/chaos',
          sources: ['clock.c'],
          kind: 'addon',
        }),
        CHAOS_CLOCK: join(folder, 'clock'),
        NODE_EXTRA_CA_CERTS: undefined,
      },
      onLog: (name, line, { msg }) => msg === 'chatter' || onLog(`${name} ${line}`),
    });
    const cluster = new Cluster(lab, folder);
    await cluster.equip(weights).catch(async (error) => {
      await lab.close();
      throw error;
    });
    return cluster;
  }

  get hasEtcd(): boolean {
    return this.etcd !== undefined;
  }

  async startEtcd(): Promise<void> {
    const peer = 'http://127.0.0.1:2380';
    const flags = {
      'data-dir': `${this.lab.network.scratch}/etcd`,
      'listen-client-urls': ETCD,
      'advertise-client-urls': ETCD,
      'listen-peer-urls': peer,
      'initial-advertise-peer-urls': peer,
      'initial-cluster': `default=${peer}`,
      'heartbeat-interval': 20,
      'election-timeout': 100,
    };
    const command = ['etcd', ...Object.entries(flags).map(([name, value]) => `--${name}=${value}`)];
    this.etcd = this.lab.router.spawn(command, { stdio: 'ignore' });
    await untilNo(async () => void (await this.client.get({ withValue: false })));
  }

  async killEtcd(): Promise<void> {
    const etcd = this.etcd as ChildProcess;
    this.etcd = undefined;
    etcd.kill('SIGKILL');
    await exitStatus(etcd);
  }

  /** Gives the new revision. */
  put(value: string): Promise<number> {
    return this.client.put(Buffer.from(value));
  }

  /** For the balancers alone. */
  shiftClock(seconds: number): void {
    writeFileSync(join(this.folder, 'clock'), BigInt64Array.of(BigInt(seconds)), { flag: 'r+' });
  }

  /** The path by which this process reaches a file on a balancer's disk. */
  onDisk({ host }: LabBalancer, file: string): string {
    return this.lab.network.outside(join(this.folder, host.name, file));
  }

  /** `time` is by the balancer's wall clock, to about a second. */
  status(balancer: LabBalancer): Promise<Status & { time: number }> {
    return this.ask(balancer, '/api/status');
  }

  vip(balancer: LabBalancer): Promise<VipDetail> {
    return this.ask(balancer, '/api/vip?name=four');
  }

  /** What is wrong, unless the router spreads both VIPs over just these. */
  async misrouted(wanted: readonly LabBalancer[]): Promise<string | undefined> {
    const isRouted = await readRoutes(this.lab.router);
    const wrong = this.lab.balancers.find((one) =>
      VIPS.some((vip) => isRouted(parseAddress(vip), one) !== wanted.includes(one)),
    );
    return wrong && `${wrong.host.name} ${wanted.includes(wrong) ? 'lacks' : 'still has'} a route`;
  }

  private async ask<Answer>(balancer: LabBalancer, path: string): Promise<Answer & { time: number }> {
    const target = { host: '127.0.0.1', port: this.adminPorts.get(balancer), path };
    const [response] = await once(get({ ...target, signal: AbortSignal.timeout(10_000) }), 'response');
    return { ...((await json(response)) as Answer), time: Date.parse(response.headers.date) };
  }

  private async equip(weights: Weights): Promise<void> {
    const { lab } = this;
    const { hostname, port } = new URL(ETCD);
    const startEtcd = async (): Promise<void> => {
      const endpoints = `http://127.0.0.1:${await lab.expose(lab.router, Number(port), hostname)}`;
      this.client = new EtcdClient(optionsSchema.parse({ endpoints, timeout: '30s' }));
      await this.startEtcd();
      this.revision = await this.put(JSON.stringify(fleetConfig(weights)));
    };
    await Promise.all([
      startEtcd(),
      // With no route, a router that says so would refuse the connections that are opening.
      lab.router.ip(...VIPS.map((vip) => `route add blackhole ${vip} metric 5000`)),
      // So that the wait for a retransmission does not outlast the fault.
      lab.client.sysctl({ 'net.ipv4.tcp_thin_linear_timeouts': 1 }),
      ...lab.balancers.map(async (balancer) => {
        const disk = join(this.folder, balancer.host.name);
        await balancer.host.exec(['mount', '-n', '-t', 'tmpfs', '-o', `size=${DISK_BYTES}`, 'disk', disk]);
        this.adminPorts.set(balancer, await lab.expose(balancer.host, ADMIN_PORT));
      }),
    ]);
    await Promise.all(lab.balancers.map((balancer) => balancer.start()));
  }
}
