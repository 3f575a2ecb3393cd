// A `maglev run` and BIRD at the two ends of one veth, which carries the traffic, BGP and BFD.
import type { ChildProcess } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent } from '../../../lab/agent.ts';
import { commandPid, type Host, type Network, requireTools } from '../../../lab/namespace.ts';
import { UserError } from '../../../platform/errors.ts';
import { commandPath, packageRoot } from '../../../platform/package-root.ts';
import type { Status } from '../../../plugins/admin/status-schema.ts';
import type { Summary } from '../../../runtime/live/balancer.ts';
import type { Cpus } from '../rig.ts';
import { pluginLoads } from './plugin-loads.ts';
import type { Heap } from './plugins.ts';
import { ROUTER } from './traffic.ts';

export const DRIVERS = ['af_xdp', 'af_packet'] as const;
export type Driver = (typeof DRIVERS)[number];

export const BALANCER_MAC = '02:00:00:00:00:11';
/** No host's, so the router's kernel drops what is sent to it at the first look. */
export const GENERATOR_MAC = '02:00:00:00:00:99';
const ADMIN_PORT = 9464;
const PATIENCE_MS = 60_000;
const TICKS_A_SECOND = 100;

const BIRD_CONFIG = `log stderr all;
debug protocols { states, routes, events };
router id ${ROUTER[4]};
protocol device {}
protocol bfd { interface "eth0" { interval 200 ms; multiplier 3; }; }
protocol bgp balancer {
  local ${ROUTER[4]} as 65000;
  neighbor 192.0.2.11 as 65001;
  passive on;
  bfd on;
  error wait time 1, 1;
  ipv4 { import all; export none; };
  ipv6 { import all; export none; };
}`;

/** The shortest hold time that BGP allows, and BFD's default of 3 × 200 ms. */
const PEERING = {
  asn: 65001,
  holdTime: '3s',
  bfd: true,
  drainTime: '0s',
  peers: [{ address: ROUTER[4], asn: 65000 }],
};

/** What BIRD or the balancer logs of a loss. */
export const LOSSES = {
  'BGP sessions': /balancer: BGP session closed/,
  'BFD sessions': /changed state from Up|BFD is down/,
  routes: /> removed/,
};

export interface StandConfig {
  readonly plugins: readonly { use: string; options?: object }[];
  /** For the `brake` plugin. */
  readonly brake?: number;
  /** Adds `pauseGauge`. */
  readonly pauses?: boolean;
  readonly [key: string]: unknown;
}

export interface Usage extends Heap {
  readonly resident: number;
  /** The part of `resident` that the kernel cannot take back, so that doing so hides no growth. */
  readonly anonymous: number;
  readonly descriptors: number;
  readonly cpuSeconds: number;
}

export class Stand {
  readonly host: Host;
  readonly router: Host;
  readonly losses: { readonly kind: string; readonly line: string }[] = [];
  bird!: ChildProcess;
  private balancer!: ChildProcess;
  private readonly configPath: string;
  private readonly token = randomBytes(16).toString('hex');
  private adminUrl = '';
  private hasStarted = false;
  private lastLines: string[] = [];

  constructor(
    private readonly network: Network,
    readonly folder: string,
    readonly cpus: Cpus,
    readonly driver: Driver,
  ) {
    this.host = network.host('lb');
    this.router = network.host('router');
    this.configPath = join(folder, 'maglev.config.ts');
  }

  async build(): Promise<void> {
    requireTools({ bird: 'bird2' });
    const { host, router, network } = this;
    await network.apply({
      hosts: [host, router],
      links: [
        [
          {
            host,
            name: 'eth0',
            mac: BALANCER_MAC,
            addresses: ['192.0.2.11/24', '2001:db8::11/64'],
            queues: 1,
          },
          { host: router, name: 'eth0', addresses: [`${ROUTER[4]}/24`, `${ROUTER[6]}/64`], queues: 1 },
        ],
      ],
      ip: [[host, `route add default via ${ROUTER[4]}`, `route add default via ${ROUTER[6]}`]],
    });
    writeFileSync(join(this.folder, 'bird.conf'), BIRD_CONFIG);
    this.bird = router.spawn(['bird', '-f', '-c', join(this.folder, 'bird.conf'), '-s', this.birdSocket]);
    createInterface(this.bird.stderr as Readable).on('line', (line) => this.noteLosses(line));
  }

  /** Runs the balancer, and waits for its sessions. */
  async start(config: StandConfig): Promise<void> {
    this.write(config);
    this.balancer = this.host.spawn([process.execPath, '--expose-gc', commandPath, 'run', this.configPath], {
      env: { MAGLEV_LOG: 'info', MAGLEV_ADMIN_TOKEN: this.token },
    });
    createInterface(this.balancer.stderr as Readable).on('line', (line) => {
      this.lastLines = [...this.lastLines.slice(-19), line];
      this.hasStarted ||= line.includes('"msg":"forwarding"');
      this.noteLosses(line);
    });
    const server = createServer().listen(0, '127.0.0.1');
    await once(server, 'listening');
    this.adminUrl = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    const relay = { kind: 'relay', address: '127.0.0.1', port: ADMIN_PORT } as const;
    await new Agent(this.host).ask(relay, server).finally(() => server.close());
    await this.waitFor('the start', async () => this.hasStarted);
    await this.waitFor('BGP and BFD to come up', () => this.isPeering());
  }

  /** Replaces the config's file. */
  write({ plugins, brake, pauses, ...rest }: StandConfig): void {
    const shared = [
      { use: 'admin', options: { listen: ADMIN_PORT } },
      { use: 'bgp', options: PEERING },
      ...pluginLoads.map(({ plugin, options }) => ({ use: plugin, options })),
    ];
    const config = { port: { interface: 'eth0', driver: this.driver }, cpus: [this.cpus.forwarder], ...rest };
    const lines = [
      `import { brake, heapGauge, pauseGauge } from ${JSON.stringify(join(packageRoot, 'dev/bench/stress/plugins.ts'))};`,
      `const own = [heapGauge(), ${pauses ? 'pauseGauge(), ' : ''}${brake ? `brake({ steps: ${brake} })` : ''}];`,
      `export default { ...${JSON.stringify(config)}, plugins: [...${JSON.stringify([...shared, ...plugins])}, ...own] };`,
    ];
    writeFileSync(this.configPath, lines.join('\n'));
  }

  birdc(command: string): Promise<string> {
    return this.router.exec(['birdc', '-s', this.birdSocket, command]);
  }

  /** Calls the admin API, and throws unless the answer has the status. */
  async request(path: string, init: RequestInit = {}, status = 200): Promise<Response> {
    // A connection that is kept could be closed as idle just when it is used again.
    const headers = {
      connection: 'close',
      authorization: `Bearer ${this.token}`,
      'content-type': 'application/json',
      ...init.headers,
    };
    const answer = await fetch(this.adminUrl + path, {
      signal: AbortSignal.timeout(PATIENCE_MS),
      ...init,
      headers,
    }).catch((error) => {
      throw this.failure(`${path} got no answer: ${error.cause ?? error}`);
    });
    if (answer.status !== status) throw this.failure(`${path} gave ${answer.status}: ${await answer.text()}`);
    return answer;
  }

  async status(): Promise<Status> {
    return (await (await this.request('/api/status?limit=0')).json()) as Status;
  }

  async isPeering(): Promise<boolean> {
    const [peer] = (await this.status()).bgp ?? [];
    return peer?.state === 'established' && peer.bfd === 'up' && peer.routes > 0;
  }

  /** It makes the main thread collect its garbage. */
  async usage(): Promise<Usage> {
    const heap = (await (await this.request('/api/heap')).json()) as Heap;
    const folder = `/proc/${commandPid(this.balancer)}`;
    const status = readFileSync(`${folder}/status`, 'utf8');
    const bytes = (field: string): number =>
      1024 * Number(new RegExp(`^${field}:\\s*(\\d+)`, 'm').exec(status)?.[1]);
    const stat = readFileSync(`${folder}/stat`, 'utf8').replace(/.*\) /, '').split(' ');
    return {
      ...heap,
      resident: bytes('VmRSS'),
      anonymous: bytes('RssAnon'),
      descriptors: readdirSync(`${folder}/fd`).length,
      cpuSeconds: (Number(stat[11]) + Number(stat[12])) / TICKS_A_SECOND,
    };
  }

  /** The frames that the balancer's interface has received, by the kernel's count. */
  framesOnLink(): number {
    const table = readFileSync(`/proc/${commandPid(this.balancer)}/net/dev`, 'utf8');
    return Number(/eth0:\s*\d+\s+(\d+)/.exec(table)?.[1]);
  }

  signal(signal: NodeJS.Signals): void {
    this.balancer.kill(signal);
  }

  async waitFor(what: string | (() => string), isDone: () => Promise<boolean>): Promise<void> {
    for (const end = performance.now() + PATIENCE_MS; !(await isDone()); await sleep(20)) {
      if (this.balancer.exitCode !== null) throw this.failure('The balancer ended');
      if (performance.now() > end)
        throw this.failure(`Waited in vain for ${typeof what === 'string' ? what : what()}`);
    }
  }

  /** Stops the balancer, and gives what is wrong with its last counters. */
  async stop(): Promise<string[]> {
    this.signal('SIGTERM');
    const [status] = await once(this.balancer, 'close');
    const last = this.lastLines.findLast((line) => line.includes('"msg":"stopped"'));
    if (status !== 0 || !last) throw this.failure(`The balancer ended with status ${status}`);
    const { counters, dropped, buffersInUse }: Summary = JSON.parse(last);
    const lost = unaccounted(counters, Object.values(dropped));
    return [
      ...(buffersInUse === 0 ? [] : [`${buffersInUse} buffers were not returned`]),
      ...(lost === 0 ? [] : [`the last counters are out by ${lost}`]),
    ];
  }

  private noteLosses(line: string): void {
    for (const [kind, pattern] of Object.entries(LOSSES))
      if (pattern.test(line)) this.losses.push({ kind, line });
  }

  private get birdSocket(): string {
    return `${this.network.scratch}/bird.ctl`;
  }

  private failure(what: string): UserError {
    return new UserError([`${what}. The balancer's last lines:`, ...this.lastLines].join('\n  '));
  }
}

/** Packets that came in and have no verdict. It is 0 whenever none is on its way. */
export function unaccounted(counters: Readonly<Record<string, number>>, drops: readonly number[]): number {
  const { received, emitted, sent, passed, held } = counters;
  return drops.reduce((left, count) => left - count, received + emitted - sent - passed - held);
}
