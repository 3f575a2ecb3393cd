import { renameSync, writeFileSync } from 'node:fs';
import { compileNative } from '../../platform/linux/compile.ts';
import { after, type Program } from './program.ts';
import { configOf, type Scenario } from './scenarios.ts';

/** The time between reloads, in a scenario that has them. */
export const RELOAD_MILLISECONDS = 100;

/** Where a forwarder is to run. */
export interface Seat {
  readonly scenario: Scenario;
  readonly cpu: number;
  /** The memif device that leads to the generator. The forwarder is its client. */
  readonly vdev: string;
  /** The start of any path that it wants to write. */
  readonly prefix: string;
}

/** What a balancer says of itself at the end. */
export interface Account {
  readonly received: number;
  readonly sent: number;
  readonly flows: number;
  readonly reloads: number;
  readonly dropped: Readonly<Record<string, number>>;
}

/** Something to measure. */
export interface Forwarder {
  readonly name: string;
  /** Whether frames come back in GRE, or untouched. */
  readonly returns: 'gre' | 'echo';
  /** Unset if it can run every scenario. */
  suits?(scenario: Scenario): boolean;
  command(seat: Seat): string[];
  /** Has it take on a config in which one backend has this weight. */
  reload?(seat: Seat, program: Program, weight: number): void;
  ready(program: Program): Promise<unknown>;
  /** Stops it in good order. */
  stop?(program: Program): Promise<Account>;
}

export function compileProgram(name: string, ...sources: string[]): string {
  return compileNative({
    name: `bench-${name}`,
    folder: 'dev/bench/native',
    sources: [`${name}.c`, 'memif.c', ...sources],
    kind: 'program',
    pkgConfig: 'libdpdk',
  });
}

/** The peer then reads and writes the forwarder's own buffers, as a NIC would. VPP does this by default. */
function withoutCopies(vdev: string): string {
  return vdev.startsWith('net_memif') ? `${vdev},zero-copy=yes` : vdev;
}

function ready(program: Program): Promise<unknown> {
  return program.next(({ msg }) => msg === 'forwarding');
}

export const wire: Forwarder = {
  name: 'wire',
  returns: 'echo',
  command: ({ cpu, vdev }) => [compileProgram('wire'), `${cpu}`, vdev],
  ready,
};

/** Shows how much of wire's time is the copying. */
export const zeroCopyWire: Forwarder = {
  ...wire,
  name: 'wire-zero-copy',
  command: (seat) => wire.command({ ...seat, vdev: withoutCopies(seat.vdev) }),
};

function writeConfig({ scenario, cpu, vdev, prefix }: Seat, weight?: number): string {
  const path = `${prefix}.config.${scenario.plugins.length > 0 ? 'ts' : 'json'}`;
  writeFileSync(`${path}.new`, configOf(scenario, withoutCopies(vdev), cpu, weight));
  renameSync(`${path}.new`, path);
  return path;
}

/** `maglev run`, from the given build of the command. */
export function maglev(name: string, commandPath: string): Forwarder {
  return {
    name,
    returns: 'gre',
    command: (seat) => after('ip link set lo up', [process.execPath, commandPath, 'run', writeConfig(seat)]),
    reload(seat, program, weight) {
      writeConfig(seat, weight);
      program.signal('SIGHUP');
    },
    ready,
    async stop(program) {
      program.signal('SIGTERM');
      let reloads = 0;
      const message = await program.next(({ msg }) => {
        if (msg === 'reloaded') reloads++;
        return msg === 'stopped';
      });
      const { counters, dropped } = message as Record<'counters' | 'dropped', Record<string, number>>;
      return {
        received: counters.received,
        sent: counters.sent,
        flows: counters['conntrack.flows'],
        dropped,
        reloads,
      };
    },
  };
}
