// One scenario's generator, and the forwarders that it drives in turn.
import { join } from 'node:path';
import { UserError } from '../../platform/errors.ts';
import { decode } from '../../testing/decode.ts';
import {
  type Account,
  compileProgram,
  type Forwarder,
  RELOAD_MILLISECONDS,
  type Seat,
} from './forwarders.ts';
import { Program } from './program.ts';
import { type Scenario, templatesOf } from './scenarios.ts';

export interface Cpus {
  readonly generator: number;
  readonly forwarder: number;
}

/** The generator's answer to a run. */
type Reply = Record<'sent' | 'received' | 'checked' | 'faults' | 'seconds' | 'idleSeconds', number> & {
  backends?: number;
  median?: number;
  p99?: number;
  fault?: string;
  /** A frame that came back, in hexadecimal: the first faulty one, if any. */
  example: string;
};

export interface Round {
  readonly mpps: number;
  /** The share of the time in which the generator had nothing to do. Near 0, it is the limit. */
  readonly generatorIdle: number;
}

/** Of the round trip, in microseconds. */
export type Latency = Readonly<Record<'median' | 'p99', number>>;

export interface Outcome {
  readonly packets: number;
  readonly checked: number;
  /** How many backends the flows reached. */
  readonly backends: number;
  readonly residentBytes: number;
  /** The entries of its connection table. */
  readonly flows?: number;
}

/** A prime, so that the sample falls on every place in a burst. */
const SAMPLE_EVERY = 251;
/** Refills the caches that other forwarders have emptied since the last round. */
const ROUND_WARM_UP_SECONDS = 0.05;
/** Bounds for a run that the other bound is meant to end. */
const MANY_PACKETS = 1e12;
const MANY_SECONDS = 240;
/** A hashed table may find no room for a flow before it is full. */
const LEAST_SHARE_TRACKED = 0.999;

/** One forwarder on one port of the generator. It is paused outside its own turns, so it takes no CPU. */
export class Lane {
  readonly scenario: Scenario;
  private reloads = 0;
  private packets = 0;
  private checked = 0;

  constructor(
    private readonly seat: Seat,
    readonly forwarder: Forwarder,
    readonly program: Program,
    private readonly generator: Program,
    private readonly port: number,
  ) {
    this.scenario = seat.scenario;
  }

  /** Opens every flow and checks every packet, then warms up under the scenario's load. */
  prepare(warmUpSeconds: number): Promise<void> {
    const { flows, flood, capacity } = this.scenario;
    return this.turn(async () => {
      await this.run('open', flows, MANY_SECONDS, 1);
      await this.run('sweep', flows, MANY_SECONDS, 1);
      if (flood) await this.run('flood', 2 * capacity, MANY_SECONDS, 1);
      await this.load(warmUpSeconds, 1);
    });
  }

  time(seconds: number): Promise<Round> {
    return this.turn(async () => {
      await this.load(Math.min(seconds, ROUND_WARM_UP_SECONDS), SAMPLE_EVERY);
      const reply = await this.load(seconds, SAMPLE_EVERY);
      return { mpps: reply.received / reply.seconds / 1e6, generatorIdle: reply.idleSeconds / reply.seconds };
    });
  }

  /** Offers frames at a steady rate, and times each from when it was due until it is back. */
  latency(mpps: number, seconds: number): Promise<Latency> {
    return this.turn(async () => {
      await this.run('random', MANY_PACKETS, ROUND_WARM_UP_SECONDS, SAMPLE_EVERY, mpps);
      const { median = 0, p99 = 0 } = await this.run('random', MANY_PACKETS, seconds, SAMPLE_EVERY, mpps);
      return { median, p99 };
    });
  }

  /** Gives the forwarder a config whose lookup table differs from the last. */
  reload(): void {
    this.forwarder.reload?.(this.seat, this.program, 2 + (this.reloads++ % 2));
  }

  /** Checks every flow once more, and stops the forwarder. */
  finish(): Promise<Outcome> {
    return this.turn(async () => {
      const { backends = 0 } = await this.run('sweep', this.scenario.flows, MANY_SECONDS, 1);
      const residentBytes = this.program.residentBytes();
      const account = await this.forwarder.stop?.(this.program);
      if (account) this.audit(account);
      await this.program.kill();
      return { packets: this.packets, checked: this.checked, backends, residentBytes, flows: account?.flows };
    });
  }

  private async turn<Result>(work: () => Promise<Result>): Promise<Result> {
    this.program.signal('SIGCONT');
    const result = await work();
    this.program.signal('SIGSTOP');
    return result;
  }

  private async load(seconds: number, checkEvery: number): Promise<Reply> {
    const timer = this.scenario.reloads ? setInterval(() => this.reload(), RELOAD_MILLISECONDS) : undefined;
    if (timer) this.reload();
    try {
      return await this.run(this.scenario.flood ? 'flood' : 'random', MANY_PACKETS, seconds, checkEvery);
    } finally {
      clearInterval(timer);
    }
  }

  async run(pattern: string, packets: number, seconds: number, checkEvery: number, mpps = 0): Promise<Reply> {
    this.generator.send([this.port, pattern, packets, seconds, checkEvery, mpps].join(' '));
    const reply = (await this.generator.next().finally(() => this.program.throwIfEnded())) as Reply;
    const { sent, received, checked, faults, fault, example } = reply;
    this.packets += received;
    this.checked += checked;
    if (fault)
      this.fail(`${faults} of ${checked} checked frames were wrong, the first with ${fault}: ${example}`);
    if (received !== sent || sent === 0) {
      const account = await this.forwarder.stop?.(this.program);
      const drops = account ? `. It dropped ${JSON.stringify(account.dropped)}` : '';
      this.fail(`${received} of ${sent} frames came back${drops}`);
    }
    // The generator judges frames by its own, so a second opinion covers those too.
    if (!decode(Buffer.from(example, 'hex')).checksumsValid) this.fail(`a checksum is wrong in ${example}`);
    return reply;
  }

  private audit({ received, sent, flows, reloads }: Account): void {
    // Signals that come together count as one.
    if (reloads < this.reloads / 2) this.fail(`it committed ${reloads} of ${this.reloads} reloads`);
    if (received !== this.packets || sent !== this.packets) {
      this.fail(`it counted ${received} frames in and ${sent} out, but forwarded ${this.packets}`);
    }
    const opened = this.scenario.flows;
    if (!(flows >= LEAST_SHARE_TRACKED * opened && (this.scenario.flood || flows <= opened))) {
      this.fail(`its connection table holds ${flows} entries for ${opened} flows`);
    }
  }

  private fail(what: string): never {
    throw new UserError(`${this.program.name}: ${what}`);
  }
}

/** Starts processes, and ends them all. */
export class Rig {
  private readonly programs: Program[] = [];

  constructor(
    /** For sockets and configs. */
    private readonly folder: string,
    private readonly cpus: Cpus,
  ) {}

  /** Starts a generator and the forwarders, and gives a lane for each. */
  async add(scenario: Scenario, forwarders: readonly Forwarder[]): Promise<Lane[]> {
    const base = join(this.folder, `${this.programs.length}`);
    const socket = (port: number): string => `socket=${base}-${port}.sock,socket-abstract=no`;
    const { syn, ack, tunnelled } = templatesOf(scenario);
    const generator = this.start(`The generator of ${scenario.name}`, [
      compileProgram('generator', 'traffic.c'),
      ...[this.cpus.generator, scenario.flows, scenario.vips, scenario.backends].map(String),
      ...[syn, ack, tunnelled].map((frame) => frame.toString('hex')),
      ...forwarders.flatMap(({ returns }, port) => [returns, `net_memif${port},role=server,${socket(port)}`]),
    ]);
    await generator.next();

    const lanes: Lane[] = [];
    for (const [port, forwarder] of forwarders.entries()) {
      const vdev = `net_memif0,role=client,${socket(port)}`;
      const seat = { scenario, cpu: this.cpus.forwarder, vdev, prefix: `${base}-${port}` };
      const program = this.start(`${forwarder.name} in ${scenario.name}`, forwarder.command(seat));
      await forwarder.ready(program);
      program.signal('SIGSTOP');
      lanes.push(new Lane(seat, forwarder, program, generator, port));
    }
    return lanes;
  }

  async close(): Promise<void> {
    await Promise.all(this.programs.map((program) => program.kill()));
  }

  private start(name: string, command: readonly string[]): Program {
    const program = new Program(name, command);
    this.programs.push(program);
    return program;
  }
}
