// All the switches of a running balancer.
import { randomInt } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { type Address, type Config, type Controller, hashBytes } from 'maglev-lb';
import { bgpOptionsIn } from '../bgp/index.ts';
import { type FlowTables, flowTables } from '../conntrack/index.ts';
import { checkFlows } from './agreement.ts';
import { ID_LIMIT } from './driver.ts';
import { ManagedSwitch, ROUNDS_A_LEASE } from './managed-switch.ts';
import { assignmentOf, type Options, type SwitchOptions } from './options.ts';
import type { Assigned } from './reconciler.ts';
import { describeSwitch, describeVip } from './report.ts';
import type { Service, Services } from './services.ts';
import type { OffloadStatus } from './status.ts';

/** A switch is known by where its rules are, so that a new name moves nothing. */
function placeOf({ address, port, openflowTable }: SwitchOptions): string {
  return `${address.text} ${port} ${openflowTable}`;
}

export class Fleet {
  /** By place. One that has left the config stays until it is empty. */
  readonly #switches = new Map<string, ManagedSwitch>();
  readonly #id = randomInt(1, ID_LIMIT);
  readonly #stopping = new AbortController();
  #options: Options;
  #asn = 0;
  #sources: readonly Address[] = [];
  #assignment = new Map<string, string>();
  /** Has every place of the config. */
  #servicesAt = new Map<string, Service[]>();

  constructor(
    private readonly controller: Controller<Options>,
    private readonly services: Services,
    sources: readonly Address[],
  ) {
    this.#options = controller.optionsIn(controller.config);
    this.update(controller.config, sources);
    void this.#run(controller.find(flowTables) as FlowTables);
  }

  /** A generation has been committed. */
  update(config: Config, sources: readonly Address[]): void {
    if (this.#stopping.signal.aborted) return;
    const options = this.controller.optionsIn(config);
    this.#options = options;
    this.#asn = options.asn ?? bgpOptionsIn(config)?.asn ?? this.#asn;
    this.#sources = sources;
    this.#assignment = assignmentOf(options);
    const byName = new Map(options.switches.map(({ name }) => [name, [] as Service[]]));
    for (const [vip, name] of this.#assignment) {
      const service = this.services.current.get(vip);
      if (service) byName.get(name)?.push(service);
    }
    this.#servicesAt = new Map(options.switches.map((one) => [placeOf(one), byName.get(one.name) ?? []]));
    const listed = new Map(options.switches.map((one) => [placeOf(one), one]));
    for (const [place, managed] of this.#switches)
      managed.update(listed.get(place) ?? managed.reconciler.options);
    for (const [place, one] of listed)
      if (!this.#switches.has(place)) this.#switches.set(place, this.#open(one));
  }

  status(): OffloadStatus {
    const switches = [...this.#switches.values()];
    const byName = new Map(switches.map((managed) => [managed.reconciler.options.name, managed]));
    const holders = new Map(
      switches.flatMap((one) => [...one.reconciler.holdings.keys()].map((id) => [id, one])),
    );
    return {
      switches: switches.map(describeSwitch),
      vips: [...this.services.current.values()].map((service) => {
        const name = this.#assignment.get(service.name);
        const assigned = name === undefined ? undefined : byName.get(name);
        return describeVip(service, this.services.pending.has(service.name), assigned, holders);
      }),
    };
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    const switches = [...this.#switches.values()];
    this.#switches.clear();
    await Promise.all(switches.map((managed) => managed.stop()));
  }

  #open(options: SwitchOptions): ManagedSwitch {
    const { controller, services } = this;
    const place = placeOf(options);
    return new ManagedSwitch(options, {
      log: controller.log,
      identity: { id: this.#id, group: hashBytes(Buffer.from(controller.config.shard ?? ''), 0) },
      asn: () => this.#asn,
      times: () => this.#options,
      sources: () => (controller.forwarding && !this.#stopping.signal.aborted ? this.#sources : []),
      assigned: () =>
        (this.#servicesAt.get(place) ?? []).flatMap(({ name, program, flows }): Assigned[] =>
          program ? [{ name, program, ready: flows === 'agree' && !services.pending.has(name) }] : [],
        ),
      elsewhere: (address) => {
        for (const [other, { reconciler }] of this.#switches) {
          if (other !== place && [...reconciler.holdings.values()].some((held) => held.address === address))
            return reconciler.options.name;
        }
        return undefined;
      },
      expose: (program, milliseconds) => services.expose(program, milliseconds),
    });
  }

  async #run(tables: FlowTables): Promise<void> {
    const { signal } = this.#stopping;
    while (!signal.aborted) {
      if (this.services.hasLearnt()) this.controller.rebuild();
      const unchecked = [...this.#servicesAt].map(
        ([place, services]) => [place, services.filter(({ flows }) => flows === 'unchecked')] as const,
      );
      await checkFlows(
        unchecked.flatMap(([, services]) => services),
        tables,
        signal,
      );
      for (const [place, services] of unchecked) {
        if (services.some(({ flows }) => flows === 'agree')) this.#switches.get(place)?.wake();
      }
      for (const [place, managed] of this.#switches) {
        if (this.#servicesAt.has(place) || managed.reconciler.holdings.size > 0) continue;
        this.#switches.delete(place);
        void managed.stop();
      }
      await setTimeout(this.#options.lease / ROUNDS_A_LEASE, null, { signal }).catch(() => {});
    }
  }
}
