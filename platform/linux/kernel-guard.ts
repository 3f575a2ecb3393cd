// With af_packet the kernel sees VIP packets too. One rule for each family sends what arrives on the
// interface through a private table of blackhole routes, so the kernel neither forwards nor answers them.
// The host's own addresses match an earlier rule, and its own packets do not arrive on the interface.
import { createHash } from 'node:crypto';
import type { Prefix } from '../address.ts';
import { messageOf } from '../errors.ts';
import type { Log } from '../log.ts';
import { localAddresses } from './interfaces.ts';
import { PrefixMap } from './prefix-map.ts';
import { addRoute, deleteRoute, RTN_BLACKHOLE, routesInTable } from './routes.ts';
import { addRule, deleteRule, ourRules, type Rule } from './rules.ts';
import { inSlices, type Steps } from './slices.ts';
import { SOCK_DGRAM, Socket } from './socket.ts';
import { codeOf } from './system.ts';

const AF_UNIX = 1;

/** After the local table's rule, and before those of VRFs and the main table. */
const PRIORITY = 77;
const FIRST_TABLE = 0x4d000000;
const TABLES = 0x1000000;
const CLAIM_ATTEMPTS = 64;

interface LockedTable {
  readonly table: number;
  readonly lock: Socket;
}

/** An abstract socket is a lock that, like a table, belongs to one network namespace, and that dies with us. */
function claim(table: number): LockedTable | undefined {
  const lock = new Socket(AF_UNIX, SOCK_DGRAM);
  try {
    lock.bind(Buffer.concat([Buffer.of(AF_UNIX, 0, 0), Buffer.from(`maglev-lb/table/${table}`)]));
    return { table, lock };
  } catch (error) {
    lock.close();
    if (codeOf(error) === 'EADDRINUSE') return undefined;
    throw error;
  }
}

/** The rules of every guard, living or dead. */
function guardRules(): Rule[] {
  return ourRules().filter(({ table }) => table >= FIRST_TABLE && table < FIRST_TABLE + TABLES);
}

/** Makes the table hold just these prefixes, whatever it holds now. */
function* fill(table: number, prefixes: readonly Prefix[]): Steps {
  const surplus = new Map<string, Prefix>();
  for (const { prefix } of routesInTable(table)) yield void surplus.set(prefix.text, prefix);
  for (const prefix of prefixes) {
    if (!surplus.delete(prefix.text)) addRoute({ prefix, type: RTN_BLACKHOLE, table });
    yield;
  }
  for (const prefix of surplus.values()) yield deleteRoute({ prefix, type: RTN_BLACKHOLE, table });
}

/** The rules go last, since they are how a half-cleared table is found again. */
function* clear(table: number): Steps {
  yield* fill(table, []);
  for (const rule of guardRules()) if (rule.table === table) deleteRule(rule);
}

function* clearLeftovers(): Steps {
  for (const table of new Set(guardRules().map((rule) => rule.table))) {
    const abandoned = claim(table);
    try {
      if (abandoned) yield* clear(table);
    } finally {
      abandoned?.lock.close();
    }
  }
}

/** Keeps the kernel from routing or answering the VIP packets that arrive on an interface. */
export class KernelGuard {
  readonly #warned = new Set<string>();
  #claim: LockedTable | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #closed = false;

  /** `owner`, such as a shard's name, picks the table, so that a restart takes over from a crash with no gap. */
  constructor(
    private readonly interfaceName: string,
    private readonly owner: string,
    private readonly log: Log,
    /** False where the kernel has no copy of our packets, so that a VIP may be an address of the host. */
    private readonly seesEveryFrame = true,
  ) {}

  /** Replaces the guarded prefixes, and clears what dead guards left. A failure is a warning, never an error. */
  async set(prefixes: readonly Prefix[]): Promise<void> {
    const steps = this.#apply(prefixes.slice());
    this.#queue = this.#queue
      .then(() => inSlices(steps, () => this.#closed))
      .catch((error) => this.#report(error));
    await this.#queue;
  }

  /** Removes the rules and routes before it returns. */
  close(): void {
    this.#closed = true;
    if (!this.#claim) return;
    try {
      Array.from(clear(this.#claim.table));
    } catch (error) {
      this.#report(error);
    }
    this.#claim.lock.close();
    this.#claim = undefined;
  }

  #claimTable(): LockedTable {
    const start = createHash('sha256').update(`${this.interfaceName}/${this.owner}`).digest().readUInt32BE();
    for (let attempt = 0; attempt < CLAIM_ATTEMPTS; attempt++) {
      const claimed = claim(FIRST_TABLE + ((start + attempt) % TABLES));
      if (claimed) return claimed;
    }
    throw new Error('no routing table is free');
  }

  *#apply(prefixes: readonly Prefix[]): Steps {
    const guarded = new PrefixMap<Prefix>();
    for (const prefix of prefixes) yield guarded.set(prefix, prefix);
    if (this.seesEveryFrame) this.#warnOfLocalAddresses(guarded);
    this.#claim ??= this.#claimTable();
    const { table } = this.#claim;
    const families = new Set(prefixes.map(({ address }) => address.family));
    for (const family of families) {
      try {
        addRule({ family, priority: PRIORITY, table, from: this.interfaceName });
      } catch (error) {
        // The kernel may lack only one family.
        families.delete(family);
        this.#report(error);
      }
    }
    yield* fill(
      table,
      prefixes.filter(({ address }) => families.has(address.family)),
    );
    yield* clearLeftovers();
  }

  #warnOfLocalAddresses(guarded: PrefixMap<Prefix>): void {
    for (const { address } of localAddresses()) {
      if (!guarded.match(address.family, address.bytes)) continue;
      this.#warnOnce(
        `${address.text} is both a VIP and an address of this host, so the kernel will answer its packets too and may reset connections. Remove it from the host.`,
      );
    }
  }

  #report(error: unknown): void {
    const remedy = codeOf(error) === 'EPERM' ? 'Grant CAP_NET_ADMIN, or drop' : 'Drop';
    this.#warnOnce(
      `Cannot hide VIP packets on ${this.interfaceName} from the kernel (${messageOf(error)}), so it may route them or answer with ICMP. ${remedy} them in the host's firewall.`,
    );
  }

  #warnOnce(message: string): void {
    if (!this.#warned.has(message)) this.log.warn(message);
    this.#warned.add(message);
  }
}
