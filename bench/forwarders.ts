import { writeFileSync } from 'node:fs';
import { compileNative } from '../linux/compile.ts';
import type { Program } from './program.ts';
import { configOf, type Scenario } from './scenarios.ts';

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
  readonly dropped: Readonly<Record<string, number>>;
}

/** Something to measure. */
export interface Forwarder {
  readonly name: string;
  /** Whether frames come back in GRE, or untouched. */
  readonly returns: 'gre' | 'echo';
  command(seat: Seat): string[];
  ready(program: Program): Promise<unknown>;
  /** Stops it in good order. */
  stop?(program: Program): Promise<Account>;
}

export function compileProgram(name: string, ...sources: string[]): string {
  return compileNative({
    name: `bench-${name}`,
    folder: 'bench/native',
    sources: [`${name}.c`, 'memif.c', ...sources],
    kind: 'program',
    pkgConfig: 'libdpdk',
  });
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

/** `maglev run`, from the given build of the command. */
export function maglev(name: string, commandPath: string): Forwarder {
  return {
    name,
    returns: 'gre',
    command({ scenario, cpu, vdev, prefix }) {
      const config = `${prefix}.config.ts`;
      writeFileSync(config, configOf(scenario, vdev, cpu));
      return [process.execPath, commandPath, 'run', config];
    },
    ready,
    async stop(program) {
      program.signal('SIGTERM');
      const message = await program.next(({ msg }) => msg === 'stopped');
      const { counters, dropped } = message as Record<'counters' | 'dropped', Record<string, number>>;
      return {
        received: counters.received,
        sent: counters.sent,
        flows: counters['conntrack.flows'],
        dropped,
      };
    },
  };
}
