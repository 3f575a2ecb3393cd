// The cluster that the faults hit: three balancers behind BIRD, each with a tiny disk.
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import type { LabBalancer } from '../../../lab/balancer.ts';
import { type Lab, startLab } from '../../../lab/lab.ts';
import { requireTools } from '../../../lab/namespace.ts';
import { readRoutes } from '../../../lab/routes.ts';
import { parseAddress } from '../../../platform/address.ts';
import { compileNative } from '../../../platform/linux/compile.ts';
import type { Status, VipDetail } from '../../../plugins/admin/status-schema.ts';
import { type ConfigStore, delivery } from './config-store.ts';
import { TABLE_SIZE, type Weights } from './oracle.ts';
import { untilNo } from './waits.ts';

export const VIPS = ['203.0.113.10', '2001:db8:f::10'];
export const BACKENDS = Array.from({ length: 12 }, (_, i) =>
  i % 4 === 3 ? `2001:db8:b::${i + 1}` : `198.51.100.${i + 1}`,
);
export const DISK_BYTES = 256 * 1024;
/** Makes a balancer log more than its pipe and its backlog hold. */
export const CHATTER = 'SIGUSR2';

const NAMES = ['lb1', 'lb2', 'lb3'];
const ADMIN_PORT = 9464;
const CHECK = { type: 'tcp', port: 80, interval: '200ms', timeout: '300ms', rise: 2, fall: 3 };

/** `time` is by the balancer's wall clock, to about a second. */
export type Report = Status & { time: number };

export function fleetConfig(weights: Weights): { pools: object; vips: object } {
  const backends = Object.entries(weights).map(([address, weight]) => ({ address, weight }));
  const vip = { port: 80, protocol: ['tcp', 'udp'], pools: ['web'], tableSize: TABLE_SIZE };
  return {
    pools: { web: { backends, checks: [CHECK] } },
    vips: { four: { ...vip, address: VIPS[0] }, six: { ...vip, address: VIPS[1] } },
  };
}

/** `fleet` is the JSON of its pools and VIPs, and `disk` the folder of its state. */
function machineConfig(fleet: string, disk: string, threads: number): string {
  return `import { definePlugin } from 'maglev-lb';
    import { admin, bgp, conntrack } from 'maglev-lb/plugins';
    const chatter = definePlugin({
      name: 'chatter',
      control({ log }) {
        process.on('${CHATTER}', () => { for (let i = 0; i < 200; i++) log.info('chatter', { x: 'x'.repeat(10_000) }); });
      },
    });
    export default {
      cpus: [${Array.from({ length: threads }, (_, i) => i)}],
      ...JSON.parse(${JSON.stringify(fleet)}),
      plugins: [
        chatter(),
        admin({ listen: ${ADMIN_PORT} }),
        bgp({ asn: 1, peers: [{ address: '192.0.2.1', asn: 2 }], drainTime: '100ms' }),
        conntrack({ capacity: 50_000, stateFile: ${JSON.stringify(join(disk, 'flows'))} }),
        ...${JSON.stringify(delivery.pluginsFor(disk))},
      ],
    };`;
}

/** Gives the files' paths. */
function writeConfigs(folder: string, fleet: string): string[] {
  return NAMES.map((name) => {
    const path = join(folder, `${name}.ts`);
    writeFileSync(path, machineConfig(fleet, join(folder, name), name === 'lb3' ? 2 : 1));
    return path;
  });
}

export class Cluster {
  store!: ConfigStore;
  private readonly adminPorts = new Map<LabBalancer, number>();

  private constructor(
    readonly lab: Lab,
    private readonly folder: string,
  ) {}

  /** `folder` is an empty one, which the caller removes. */
  static async start(folder: string, weights: Weights, onLog: (line: string) => void): Promise<Cluster> {
    requireTools({ nft: 'nftables' });
    for (const name of NAMES) mkdirSync(join(folder, name));
    // The first pool has every backend, so that the lab builds them. It never matches a config that is pushed.
    const everyBackend = fleetConfig(Object.fromEntries(BACKENDS.map((address) => [address, 1])));
    const balancers = writeConfigs(folder, JSON.stringify(everyBackend)).map((config) => ({ config }));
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

  /** Replaces the pools and VIPs in each balancer's own file. */
  rewriteConfigs(fleet: string): void {
    writeConfigs(this.folder, fleet);
  }

  /** For the balancers alone. */
  shiftClock(seconds: number): void {
    writeFileSync(join(this.folder, 'clock'), BigInt64Array.of(BigInt(seconds)), { flag: 'r+' });
  }

  /** The path by which this process reaches a file on a balancer's disk. */
  onDisk({ host }: LabBalancer, file: string): string {
    return this.lab.network.outside(join(this.folder, host.name, file));
  }

  status(balancer: LabBalancer): Promise<Report> {
    return this.ask(balancer, '/api/status');
  }

  /** Waits until the status of each passes the test. `what` says what one that fails does not do. */
  async untilAll(
    who: readonly LabBalancer[],
    what: string,
    test: (status: Report) => unknown,
  ): Promise<void> {
    for (const one of who)
      await untilNo(async () => !test(await this.status(one)) && `${one.host.name} does not ${what}`);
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
    const openStore = async (): Promise<void> => {
      this.store = await delivery.open(this);
      await this.store.push(JSON.stringify(fleetConfig(weights)));
    };
    await Promise.all([
      openStore(),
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
