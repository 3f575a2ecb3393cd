// All that the plugin asks of a switch. ovs/ is the one driver so far.
import type { Address, Protocol } from 'maglev-lb';
import type { Entries, PortBlock } from './eligibility.ts';
import type { Mapping } from './mapping.ts';

/** Programs and controllers are named by numbers below this, and above 0. */
export const ID_LIMIT = 2 ** 36;

/** One VIP, as a switch serves it. */
export interface Program {
  /** A digest of the rest, so every balancer gives the same program the same id. */
  readonly id: number;
  readonly address: Address;
  readonly protocols: readonly Protocol[];
  readonly ports: readonly PortBlock[];
  readonly mapping: Mapping;
  readonly entries: Entries;
}

/** What a switch has of one program. */
export interface Holding {
  /** As text. Undefined if the rules that name it have been removed. */
  readonly address: string | undefined;
  readonly entries: Entries;
  /** False if its rules are damaged in a way that the counts do not show. */
  readonly whole: boolean;
  readonly packets: number;
  readonly bytes: number;
}

export interface SwitchState {
  readonly lease: 'ours' | 'theirs' | 'free';
  /** By program id. */
  readonly holdings: ReadonlyMap<number, Holding>;
  /** For each other balancer of the cluster, the ids of the programs that it agrees to. */
  readonly votes: readonly ReadonlySet<number>[];
}

/** The switch is well, but will not make this change. Any other error ends the connection. */
export class Refusal extends Error {}

/** Each change is atomic. `claim`, `install` and `remove` renew the lease, and fail if another has it. */
export interface SwitchDriver {
  read(): Promise<SwitchState>;
  /** Replaces this balancer's votes, which last as long as a lease. */
  vote(programs: readonly number[]): Promise<void>;
  /** Takes the lease. What reaches a VIP's address and is not for its ports is tunnelled to `backstop`. */
  claim(backstop: Address): Promise<void>;
  install(program: Program): Promise<void>;
  remove(program: number): Promise<void>;
  /** Gives up this balancer's lease and votes. Programs stay. */
  release(): Promise<void>;
  close(): void;
}
