import type { Config } from '../../core/config/model.ts';
import { tagsOf } from '../../core/forward/vlan.ts';
import type { UserError } from '../../platform/errors.ts';
import { system } from '../../platform/linux/system.ts';
import type { Log } from '../../platform/log.ts';
import { Report } from '../config/problems.ts';
import type { Control } from '../control/control.ts';
import { type Totals, totalsOf } from '../control/threads.ts';
import { portStatus } from '../services.ts';
import type { PacketThreadData } from './packet-thread.ts';
import { type OpenPort, openConfiguredPort } from './port.ts';
import type { Profiler } from './profiler.ts';
import { WATCH_MILLISECONDS, Watchdog } from './watchdog.ts';
import { Workers } from './workers.ts';

/** Each of V8's compiler threads would otherwise keep the most memory that it ever used. A trim takes about 1 ms. */
const TRIM_MILLISECONDS = 1000;

export interface Summary extends Totals {
  /** Not 0 only if buffers have leaked. */
  readonly buffersInUse: number;
}

function chooseCpus({ cpus, file }: Config): readonly number[] {
  const allowed = system().getAffinity();
  const report = new Report();
  cpus?.forEach((cpu, index) => {
    if (!allowed.includes(cpu))
      report.error(['cpus', index], `this process may not use CPU ${cpu}. Use one of ${allowed.join(', ')}`);
  });
  report.throwErrors(file);
  return cpus ?? allowed.slice(-1);
}

/** Keeps the calling thread off the packet threads' CPUs, if it has others, so that a reload stalls no packet. */
function leaveCpus(cpus: readonly number[]): void {
  const others = system()
    .getAffinity()
    .filter((cpu) => !cpus.includes(cpu));
  if (others.length > 0) system().setAffinity(others);
}

/** A running balancer: the port, the packet threads and the controller. */
export class Balancer {
  /** Resolves if it can forward no more. Call `stop` then. */
  readonly failed: Promise<UserError>;
  hasFailed = false;
  private readonly cpus: readonly number[];
  private readonly port: OpenPort;
  private readonly workers: Workers;
  private readonly watchdog: Watchdog;
  private watch: NodeJS.Timeout | undefined;
  private trim: NodeJS.Timeout | undefined;
  /** Why packets are not being forwarded, as last logged. */
  private trouble: string | undefined;
  private fail: (error: UserError) => void = () => {};
  private started = false;
  private ending = false;

  /** Opens the port and starts the threads, which wait for `start`. */
  constructor(
    private readonly control: Control,
    script: PacketThreadData['script'],
    private readonly log: Log,
    private readonly profiler?: Profiler,
  ) {
    const { threads, setups, config } = control;
    this.cpus = chooseCpus(config);
    this.port = openConfiguredPort(control, this.cpus, log);
    const { addonPath, hasKernel, kernelRate, dpdk } = this.port;
    const common = {
      threads: threads.count,
      addonPath,
      hasKernel,
      kernelRate,
      tags: tagsOf(config.port),
      plugins: setups,
      script,
      shard: config.shard,
    };
    const dataFor = (thread: number): PacketThreadData => ({
      ...common,
      thread,
      cpu: this.cpus[thread],
      memory: threads.memory[thread],
      profile: profiler?.times[thread],
    });
    this.failed = new Promise((resolve) => {
      this.fail = (error) => {
        this.hasFailed = true;
        this.stopWatching();
        resolve(error);
      };
    });
    this.workers = new Workers(threads, dataFor, dpdk.wake, this.fail);
    this.watchdog = new Watchdog(threads);
    control.provide(portStatus, {
      read: () => {
        const { missed, errors, busySeconds } = dpdk.readDevice();
        return { missed, errors, threads: this.cpus.map((cpu, i) => ({ cpu, busySeconds: busySeconds[i] })) };
      },
    });
  }

  async start(): Promise<void> {
    const { control, port, cpus } = this;
    const startWatch = setInterval(() => {
      const hang = this.watchdog.lookAtStart();
      if (hang) control.threads.fail(hang);
    }, WATCH_MILLISECONDS);
    await control.start(port.link).finally(() => clearInterval(startWatch));
    // A plugin that started now would never hear of the drain.
    if (this.ending) return;
    this.watch = setInterval(() => this.look(), WATCH_MILLISECONDS);
    this.trim = setInterval(system().trimMemory, TRIM_MILLISECONDS);
    this.look();
    this.started = true;
    await control.hooks.start.promise();
    leaveCpus(cpus);
    const { shard, vips } = control.config;
    this.log.info('forwarding', {
      shard,
      cpus,
      vips: vips.length,
      driver: port.driver,
      hugePages: port.hugePages,
    });
  }

  /** Forwards for as long as plugins ask. */
  async drain(): Promise<void> {
    this.ending = true;
    if (this.started) await this.control.hooks.drain.promise();
  }

  async stop(): Promise<Summary> {
    const { control, port } = this;
    this.stopWatching();
    control.close();
    await this.workers.stop();
    this.profiler?.stop();
    if (this.started) await control.hooks.stop.promise();
    const { missed } = port.dpdk.readDevice();
    const { stranded, buffersInUse } = port.close();
    const { counters, dropped } = totalsOf(control.threads.counters());
    if (stranded > 0) dropped['still-held'] = (dropped['still-held'] ?? 0) + stranded;
    return { counters: { ...counters, missed }, dropped, buffersInUse };
  }

  private look(): void {
    const threads = this.watchdog.look();
    const linkTrouble = this.port.isUp() ? undefined : 'the link is down';
    const own =
      threads.state === 'alive' ? (linkTrouble ?? this.watchdog.brokenTap()) : threads.error.message;
    this.control.setForwarding(own === undefined, own);
    const { trouble } = this.control;
    if (threads.state === 'hung') this.fail(threads.error);
    else if (trouble !== this.trouble)
      this.log[trouble ? 'warn' : 'info'](trouble ?? 'packets can flow again');
    this.trouble = trouble;
  }

  private stopWatching(): void {
    clearInterval(this.watch);
    clearInterval(this.trim);
    this.control.setForwarding(false, 'the balancer is stopping');
  }
}
