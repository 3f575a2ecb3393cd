import { system } from '../../linux/system.ts';
import type { Config } from '../config/model.ts';
import { Report } from '../config/problems.ts';
import type { Control } from '../control/control.ts';
import { type Totals, totalsOf } from '../control/threads.ts';
import { messageOf, type UserError } from '../errors.ts';
import type { Log } from '../log.ts';
import type { PacketThreadData } from './packet-thread.ts';
import { type OpenPort, openConfiguredPort } from './port.ts';
import { Workers } from './workers.ts';

const LINK_POLL_MILLISECONDS = 100;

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

/** A running balancer: the port, the packet threads and the controller. */
export class Balancer {
  /** Resolves if it can forward no more. Call `stop` then. */
  readonly failed: Promise<UserError>;
  private readonly cpus: readonly number[];
  private readonly port: OpenPort;
  private readonly workers: Workers;
  private linkPoll: NodeJS.Timeout | undefined;
  private started = false;

  /** Opens the port and starts the threads, which wait for `start`. */
  constructor(
    private readonly control: Control,
    script: PacketThreadData['script'],
    private readonly log: Log,
  ) {
    const { threads, setups, config } = control;
    this.cpus = chooseCpus(config);
    this.port = openConfiguredPort(control, this.cpus[0], log);
    const { addonPath, hasKernel, dpdk } = this.port;
    const common = {
      threads: threads.count,
      addonPath,
      hasKernel,
      plugins: setups,
      script,
      shard: config.shard,
    };
    const dataFor = (thread: number): PacketThreadData => ({
      ...common,
      thread,
      cpu: this.cpus[thread],
      memory: threads.memory[thread],
    });
    let fail: (error: UserError) => void = () => {};
    this.failed = new Promise((resolve) => {
      fail = resolve;
    });
    this.workers = new Workers(threads, dataFor, dpdk.wake, (error) => {
      this.stopAnnouncing();
      fail(error);
    });
  }

  async start(): Promise<void> {
    const { control, port, cpus } = this;
    await control.start(port.link);
    const poll = (): void => control.setForwarding(port.isUp());
    poll();
    this.linkPoll = setInterval(poll, LINK_POLL_MILLISECONDS);
    this.started = true;
    await control.hooks.start.promise();
    const { shard, vips } = control.config;
    this.log.info('forwarding', { shard, cpus, vips: vips.length, hugePages: port.hugePages });
  }

  /** Forwards for as long as plugins ask. */
  async drain(): Promise<void> {
    await this.control.hooks.drain.promise().catch((error) => this.log.error(messageOf(error)));
  }

  async stop(): Promise<Summary> {
    const { control, port } = this;
    this.stopAnnouncing();
    control.close();
    await this.workers.stop();
    if (this.started) await control.hooks.stop.promise().catch((error) => this.log.error(messageOf(error)));
    const { missed } = port.dpdk.readDevice();
    const { stranded, buffersInUse } = port.close();
    const { counters, dropped } = totalsOf(control.threads.counters());
    if (stranded > 0) dropped['still-held'] = (dropped['still-held'] ?? 0) + stranded;
    return { counters: { ...counters, missed }, dropped, buffersInUse };
  }

  private stopAnnouncing(): void {
    clearInterval(this.linkPoll);
    this.control.setForwarding(false);
  }
}
