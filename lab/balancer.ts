import type { ChildProcess } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import type { Config } from '../core/config/model.ts';
import { UserError } from '../platform/errors.ts';
import { system } from '../platform/linux/system.ts';
import { commandPath } from '../platform/package-root.ts';
import { commandPid, exitStatus, type Host } from './host.ts';
import type { Settings } from './parts.ts';
import type { Dual } from './plan.ts';

/** A line of a balancer's log. A line that is not JSON has only `msg`. */
export type LogEntry = Readonly<Record<string, unknown>> & { readonly msg: string };

export interface BalancerSetup {
  readonly host: Host;
  /** Counts from 0 across the lab. */
  readonly index: number;
  readonly address: Dual;
  readonly configPath: string;
  readonly shard: string | undefined;
  readonly config: Config;
  readonly env: NodeJS.ProcessEnv | undefined;
  /** For `--plugin`. */
  readonly plugins: readonly string[];
  /** What the plugins' lab parts want of this balancer. */
  askParts(): Promise<{ settings: Settings; env: NodeJS.ProcessEnv }>;
  /** Called when `forwarding` has changed. */
  onChange(): Promise<void>;
  /** Resolves when the router sends packets to a balancer that has begun to forward. */
  routed(): Promise<void> | undefined;
  onLog(line: string, entry: LogEntry): void;
}

const MAX_LOG_ENTRIES = 10_000;

function parseLog(line: string): LogEntry {
  try {
    const entry = JSON.parse(line);
    if (typeof entry.msg === 'string') return entry;
  } catch {
    // An error message, or something that a library printed.
  }
  return { msg: line };
}

/** A balancer's host, and the `maglev run` on its `eth0`. */
export class LabBalancer {
  readonly host: Host;
  /** The addresses that the lab gave `eth0`. It also holds the config's `source`. */
  readonly address: Dual;
  config: Config;
  /** The log of the current or last run. */
  logs: LogEntry[] = [];
  forwarding = false;
  /** The exit status of the current or last run, once its log is complete. */
  exited: Promise<number> = Promise.resolve(0);
  private child: ChildProcess | undefined;
  private readonly events = new EventEmitter().setMaxListeners(0);

  constructor(readonly setup: BalancerSetup) {
    this.host = setup.host;
    this.address = setup.address;
    this.config = setup.config;
  }

  /** The machine's ID for the running process. */
  get pid(): number | undefined {
    return this.child && commandPid(this.child);
  }

  /** Runs the balancer, and waits until it forwards and has its routes. */
  async start(): Promise<void> {
    const { settings, env } = await this.setup.askParts();
    if (this.child) throw new Error(`${this.host.name} is already running`);
    const command = [process.execPath, commandPath, ...this.commandLine(settings)];
    // The line that says that it forwards is at level info.
    const MAGLEV_LOG = /debug/i.test(process.env.MAGLEV_LOG ?? '') ? 'debug' : 'info';
    const child = this.host.spawn(command, {
      stdio: ['ignore', 'pipe', 'pipe'],
      env: { MAGLEV_LOG, ...env, ...this.setup.env },
    });
    this.child = child;
    this.logs = [];
    for (const input of [child.stdout, child.stderr] as Readable[]) {
      createInterface({ input }).on('line', (line) => this.record(line));
    }
    this.exited = once(child, 'close').then(async () => {
      this.child = undefined;
      this.events.emit('change');
      // This fails only when the router has gone too.
      await this.setForwarding(false).catch(() => {});
      return exitStatus(child);
    });
    await this.waitForLog('forwarding');
    await this.setForwarding(this.child === child);
    await this.setup.routed();
  }

  /** Ends the balancer, and gives its last log entry: after SIGTERM, `stopped` with the counters. */
  async stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<LogEntry | undefined> {
    if (signal === 'SIGTERM') await this.setForwarding(false);
    this.signal(signal);
    await this.exited;
    return this.logs.findLast((entry) => entry.msg === 'stopped') ?? this.logs.at(-1);
  }

  signal(signal: NodeJS.Signals): void {
    this.child?.kill(signal);
  }

  /** Stops reading the log, as a stalled reader does, or goes on. */
  blockLog(isBlocked: boolean): void {
    this.child?.stderr?.[isBlocked ? 'pause' : 'resume']();
  }

  /**
   * Waits for an entry with this `msg`, or one that passes the test, and throws if the balancer ends first.
   * To wait for a new one, set `from` to `logs.length` as it was before the cause.
   */
  async waitForLog(wanted: string | ((entry: LogEntry) => boolean), from = 0): Promise<LogEntry> {
    const matches = typeof wanted === 'string' ? (entry: LogEntry): boolean => entry.msg === wanted : wanted;
    for (;;) {
      const found = this.logs.slice(from).find(matches);
      if (found) return found;
      if (!this.child) throw new UserError(await this.describeEnd());
      await once(this.events, 'change');
    }
  }

  /** Why the last run ended, as far as its log says. */
  async describeEnd(): Promise<string> {
    const plain = this.logs.filter((entry) => entry.level === undefined);
    const said = (plain.length > 0 ? plain : this.logs).slice(-20).map((entry) => entry.msg);
    return `Balancer ${this.host.name} ended with status ${await this.exited}. ${said.join('\n')}`.trim();
  }

  private commandLine(settings: Settings): string[] {
    const { configPath, shard, plugins } = this.setup;
    return [
      ...['run', configPath, '--interface', 'eth0', '--cpus', this.cpus().join(',')],
      ...(shard ? ['--shard', shard] : []),
      ...plugins.flatMap((one) => ['--plugin', one]),
      ...(Object.keys(settings).length > 0 ? ['--lab-settings', JSON.stringify(settings)] : []),
    ];
  }

  /** As many CPUs as the config names, from those that this machine has. Balancers take turns. */
  private cpus(): number[] {
    const allowed = system().getAffinity().reverse();
    const count = this.config.cpus?.length ?? 1;
    return Array.from({ length: count }, (_, i) => allowed[(this.setup.index * count + i) % allowed.length]);
  }

  private record(line: string): void {
    const entry = parseLog(line);
    if (this.logs.push(entry) > MAX_LOG_ENTRIES) this.logs.shift();
    this.setup.onLog(line, entry);
    this.events.emit('change');
  }

  private async setForwarding(forwarding: boolean): Promise<void> {
    if (forwarding === this.forwarding) return;
    this.forwarding = forwarding;
    await this.setup.onChange();
  }
}
