// Offers a balancer more than it can carry, and checks all that must hold however fast the machine is.
import { offer } from './generator.ts';
import { pluginLoads } from './plugin-loads.ts';
import { GENERATOR_MAC, type Stand, type StandConfig, unaccounted } from './stand.ts';
import {
  amongWatched,
  type Frame,
  fragments,
  oversize,
  syns,
  vipsOf,
  WATCHED_FLOWS,
  watched,
} from './traffic.ts';

/** In each flood, one frame in eight is of an established connection. */
export const LOADS: Readonly<Record<string, () => Frame[]>> = {
  established: watched,
  syns: () => amongWatched(7, () => syns),
  fragments: () => amongWatched(7, () => fragments),
  oversize: () => amongWatched(7, () => oversize),
  ...Object.fromEntries(
    pluginLoads.map(({ plugin, traffic }) => [plugin, () => amongWatched(7, () => traffic)]),
  ),
};

/** Small, so that a flood of SYNs soon fills it. */
const TRACKED_FLOWS = 4096;
const GENTLE_RATE = 10_000;

/** The balancer's counters, `missed`, and each drop reason. */
type Counts = Readonly<Record<string, number>>;

export interface Outcome {
  readonly seconds: number;
  /** What the load added. */
  readonly counts: Counts;
  readonly faults: readonly string[];
}

function configWith(backends: number, brake: number, more: StandConfig['plugins']): StandConfig {
  const web = { backends: Array.from({ length: backends }, (_, i) => `198.51.100.${i + 1}`) };
  const plugins = [{ use: 'conntrack', options: { capacity: TRACKED_FLOWS } }, ...more];
  return { nextHopMac: GENERATOR_MAC, pools: { web }, vips: vipsOf('web'), plugins, brake };
}

export class Siege {
  private offered = 0;
  /** Frames that came before the port was open. */
  private early = 0;
  private backends: readonly number[] = [];

  constructor(private readonly stand: Stand) {}

  /** Opens the watched connections, and then grows the pool, so that the hash would move nine in ten of them. */
  async begin(brake: number, plugins: StandConfig['plugins'] = []): Promise<void> {
    const { stand } = this;
    await stand.build();
    await stand.start(configWith(10, brake, plugins));
    // A frame of BGP or BFD may be on its way during one reading.
    const readings = [await this.read(), await this.read(), await this.read()];
    this.early = readings.map(({ unseen }) => unseen).sort((a, b) => a - b)[1];
    const { faults } = await this.run(watched(), GENTLE_RATE, WATCHED_FLOWS);
    const open = this.backends.filter(Boolean).length;
    if (open !== WATCHED_FLOWS || faults.length > 0)
      throw new Error(`${open} connections opened. ${faults.join('. ')}`);
    stand.write(configWith(100, brake, plugins));
    await stand.request('/api/reload', { method: 'POST' });
  }

  async run(frames: readonly Frame[], rate: number, count: number): Promise<Outcome> {
    const { stand } = this;
    const losses = stand.losses.length;
    const before = await this.settle();
    const { seconds, finish } = await offer(stand, frames, rate, count);
    this.offered += count;
    const after = await this.settle();
    const { returned, moved, backends } = await finish();
    const counts = Object.fromEntries(
      Object.entries(after).map(([name, n]) => [name, n - (before[name] ?? 0)]),
    );

    if (this.backends.length === 0) this.backends = backends;
    const changes =
      moved + backends.filter((backend, flow) => backend && backend !== this.backends[flow]).length;
    const faults = [
      returned !== counts.sent && `${counts.sent} frames count as sent, and ${returned} came back`,
      !backends.some(Boolean) && 'no packet of an established connection came back',
      changes > 0 && `established connections changed their backends ${changes} times`,
      ...stand.losses.slice(losses).map(({ kind, line }) => `one of the ${kind} was lost: ${line}`),
      !(await stand.isPeering()) && 'the balancer is not peering',
    ];
    return { seconds, counts, faults: faults.filter((fault) => fault !== false) };
  }

  /** Waits until every frame that arrived was received or missed, and every one received has a verdict. */
  private async settle(): Promise<Counts> {
    let last!: Awaited<ReturnType<Siege['read']>>;
    await this.stand.waitFor(
      () => `the counters to add up: ${JSON.stringify(last)}`,
      async () => {
        last = await this.read();
        return last.unseen === this.early && last.undecided === 0;
      },
    );
    return last.counts;
  }

  private async read(): Promise<{ counts: Counts; unseen: number; undecided: number }> {
    const { stand } = this;
    // A packet socket also gets the host's own frames.
    const arrived = stand.driver === 'af_xdp' ? this.offered : stand.framesOnLink();
    const { counters, dropped, port } = await stand.status();
    const drops = Object.fromEntries(dropped.map(({ reason, packets }) => [reason, packets]));
    return {
      counts: { ...counters, ...drops, missed: port.missed },
      unseen: arrived - counters.received - port.missed,
      undecided: unaccounted(counters, Object.values(drops)),
    };
  }
}
