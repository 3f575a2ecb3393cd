// Which mapping the software uses for each opted-in VIP. A switch tracks no flows, so when a VIP that one
// has served changes, the old mapping stays until its flows have had time to come here and be tracked.
import { createHash } from 'node:crypto';
import type { Build, PlannedVip } from 'maglev-lb';
import type { TrackedFlow } from '../conntrack/index.ts';
import { ID_LIMIT, type Program } from './driver.ts';
import { eligibility, optsIn, portBlocks } from './eligibility.ts';
import { explainBySwitchHash, type Mapping, mappingOf, patched } from './mapping.ts';

/** An opted-in VIP, for as long as nothing about it changes. */
export interface Service {
  readonly name: string;
  /** What a switch should have now. Without one, `reason` says why. */
  readonly program: Program | undefined;
  readonly reason: string | undefined;
  /** The earlier program whose flows are being learnt. */
  readonly learning: Program | undefined;
  /** Whether every tracked flow agrees with `program`. A service that a build is replacing is `outdated`. */
  flows: 'unchecked' | 'agree' | 'outdated';
  /** A tracked flow that `program` would move. */
  obstacle?: TrackedFlow;
}

function describe(vip: PlannedVip, build: Build, mapping?: Mapping): Pick<Service, 'program' | 'reason'> {
  const { address, entries, reason } = eligibility(vip.config, build.config, vip.members);
  if (!address || !mapping) return { program: undefined, reason };
  const { protocols } = vip.config;
  const ports = portBlocks(vip.config.ports);
  const { table, withPorts, seed } = mapping;
  const text = JSON.stringify([address.text, protocols.toSorted(), ports, table.digest, withPorts, seed]);
  const id = 1 + (createHash('sha256').update(text).digest().readUIntBE(0, 6) % (ID_LIMIT - 1));
  const tunnel = table.backends;
  return { program: { id, address, protocols, ports, mapping, entries: { ...entries, tunnel } }, reason };
}

export class Services {
  /** Those of the generation that serves, by name. */
  current: ReadonlyMap<string, Service> = new Map();
  /** Names of those that wait for their first health round. */
  pending: ReadonlySet<string> = new Set();
  #proposed = { current: this.current, pending: this.pending };
  /** By program id: until when flows that a switch has placed may arrive untracked. */
  readonly #exposed = new Map<number, number>();

  constructor(private readonly now: () => number = () => performance.now()) {}

  /** A switch serves this program, or may begin to at any moment. */
  expose(program: number, milliseconds: number): void {
    this.#exposed.set(program, Math.max(this.#exposed.get(program) ?? 0, this.now() + milliseconds));
  }

  /** Whether some VIP has had its time to learn, so that a new generation is due. */
  hasLearnt(): boolean {
    for (const id of this.#exposed.keys()) if (!this.#isExposed(id)) this.#exposed.delete(id);
    return [...this.current.values()].some(({ learning }) => learning && !this.#isExposed(learning.id));
  }

  /** The mappings for a new generation, by VIP id. */
  async propose(build: Build): Promise<Map<number, Mapping>> {
    const mappings = new Map<number, Mapping>();
    const proposed = { current: new Map<string, Service>(), pending: new Set<string>() };
    for (const vip of build.vips) {
      const { name } = vip.config;
      const before = this.current.get(name);
      const wanted = optsIn.of(vip.config)
        ? mappingOf(vip.config, vip.members, build.config.hashSeed)
        : undefined;
      if (wanted) explainBySwitchHash(vip.config);
      if (!wanted && !before) continue;
      const service = this.#follow(before, name, describe(vip, build, wanted));
      const mapping = service.learning ? patched(service.learning.mapping, vip.members, wanted) : wanted;
      if (!mapping) continue;
      mappings.set(vip.id, mapping);
      proposed.current.set(name, service);
      if (vip.pending) proposed.pending.add(name);
      await build.pace();
    }
    this.#proposed = proposed;
    return mappings;
  }

  commit(): void {
    ({ current: this.current, pending: this.pending } = this.#proposed);
  }

  #follow(before: Service | undefined, name: string, next: Pick<Service, 'program' | 'reason'>): Service {
    const old = before?.learning ?? before?.program;
    const learning = old && old.id !== next.program?.id && this.#isExposed(old.id) ? old : undefined;
    if (before) {
      const isSame = before.program?.id === next.program?.id && before.reason === next.reason;
      if (isSame && before.learning === learning && before.flows !== 'outdated') return before;
      // At once, or it could go to a switch between this decision and the commit.
      before.flows = 'outdated';
    }
    return { name, ...next, learning, flows: 'unchecked' };
  }

  #isExposed(program: number): boolean {
    return (this.#exposed.get(program) ?? Number.NEGATIVE_INFINITY) > this.now();
  }
}
