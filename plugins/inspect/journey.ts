// Turns a packet thread's record into names, and those into words.
import {
  type Address,
  type Build,
  type Controller,
  ControlStage,
  Flag,
  type Member,
  type PlannedVip,
  Verdict,
  type Vip,
} from 'maglev-lb';
import { RecordWord } from './record.ts';

export interface Tap {
  readonly plugin: string;
  readonly hook: string;
  readonly name: string;
}

export interface Destination {
  readonly name: string;
  readonly address: string;
}

/** `redirected` is to a balancer of this cluster, and `crossed` to another cluster. */
export const JOURNEY_OUTCOMES = [
  'forwarded',
  'redirected',
  'crossed',
  'answered',
  'dropped',
  'passed',
  'held',
  'handed-over',
] as const;

/** What one packet thread did with a packet. */
export interface Journey {
  readonly outcome: (typeof JOURNEY_OUTCOMES)[number];
  readonly vip?: string;
  readonly matchedBy?: Tap;
  readonly backend?: Destination;
  readonly chosenBy?: Tap;
  /** The tap that dropped, passed, held, handed over or answered it. */
  readonly endedBy?: Tap;
  readonly drop?: { readonly reason: string; readonly help: string };
  /** A plugin held it on the way. */
  readonly waited?: boolean;
}

function outcomeOf(record: Int32Array): Journey['outcome'] {
  const verdict = record[RecordWord.verdict];
  if (verdict > 0) return 'dropped';
  if (verdict === Verdict.passed) return 'passed';
  if (verdict === Verdict.held) return 'held';
  if (verdict === Verdict.handedOver) return 'handed-over';
  if (record[RecordWord.identity] === 0) return 'answered';
  const flags = record[RecordWord.flags];
  if ((flags & Flag.toBalancer) === 0) return 'forwarded';
  return (flags & Flag.redirected) === 0 ? 'crossed' : 'redirected';
}

/** The names in the generation that serves. Make it while `control` runs. */
export class GenerationNames {
  build: Build | undefined;
  private vips: Map<number, PlannedVip> | undefined;
  private planned: Map<Vip, PlannedVip> | undefined;
  private readonly backends = new WeakMap<readonly Member[], Map<string, string>>();

  constructor(
    private readonly controller: Controller,
    plugin: string,
  ) {
    controller.hooks.commit.tap({ name: plugin, stage: ControlStage.first }, (build) => {
      this.build = build;
      this.vips = undefined;
      this.planned = undefined;
    });
  }

  vip(id: number): PlannedVip | undefined {
    this.vips ??= new Map(this.build?.vips.map((vip) => [vip.id, vip]));
    return this.vips.get(id);
  }

  /** By its name in the VIP, or else in a pool that a plugin sends to. */
  backend(vip: Vip | undefined, { text }: Address): Destination {
    this.planned ??= new Map(this.build?.vips.map((each) => [each.config, each]));
    const owners = [vip && this.planned.get(vip), ...(this.build?.pools.values() ?? [])];
    const names = owners.map((owner) => owner && this.namesIn(owner.backends).get(text));
    return { name: names.find((name) => name !== undefined) ?? text, address: text };
  }

  private namesIn(backends: readonly Member[]): Map<string, string> {
    const names =
      this.backends.get(backends) ?? new Map(backends.map(({ address, name }) => [address.text, name]));
    this.backends.set(backends, names);
    return names;
  }

  journey(record: Int32Array, thread: number): Journey {
    const { controller } = this;
    const tapAt = (word: RecordWord): Tap | undefined => {
      const tap = controller.tapOf(thread, record[word]);
      return tap && { plugin: tap.plugin, hook: tap.hook, name: tap.name };
    };
    const vip = this.vip(record[RecordWord.vip])?.config;
    const address = controller.addressOf(record[RecordWord.identity]);
    const reason =
      record[RecordWord.verdict] > 0
        ? controller.dropReasonOf(thread, record[RecordWord.verdict])
        : undefined;
    return {
      outcome: outcomeOf(record),
      vip: vip?.name,
      matchedBy: vip && tapAt(RecordWord.vipTap),
      backend: address && this.backend(vip, address),
      chosenBy: address && tapAt(RecordWord.backendTap),
      endedBy: tapAt(RecordWord.verdictTap),
      drop: reason && { reason: reason.name, help: reason.help },
      waited: record[RecordWord.wasHeld] === 1 || undefined,
    };
  }
}

/** How the taps of the standard plugins choose. */
const WAYS = new Map([
  ['select maglev', 'the hash'],
  ['select conntrack-lookup', 'its tracked flow'],
  ['select conntrack-record', 'its tracked flow'],
  ['select fragments', 'its first fragment'],
  ['classify fragments', 'the hash of its 3-tuple'],
  ['select tunnels-fallback', "the VIP's fallback"],
]);

export function describeTap(tap: Tap | undefined): string {
  if (!tap) return 'a plugin';
  return tap.name === tap.plugin
    ? `${tap.name} in ${tap.hook}`
    : `${tap.name} (${tap.plugin}) in ${tap.hook}`;
}

export function describeBackend({ name, address }: Destination): string {
  return name === address ? name : `${name} (${address})`;
}

function describeOutcome({ outcome, backend, chosenBy, endedBy, drop }: Journey): string {
  const way = WAYS.get(`${chosenBy?.hook} ${chosenBy?.name}`) ?? describeTap(chosenBy);
  const choice = backend ? `${describeBackend(backend)}, chosen by ${way}` : 'that has just left the config';
  const by = describeTap(endedBy);
  switch (outcome) {
    case 'forwarded':
      return `forwarded to backend ${choice}`;
    case 'redirected':
      return `redirected to balancer ${choice}`;
    case 'crossed':
      return `crossed to cluster ${choice}`;
    case 'answered':
      return `answered by ${by}`;
    case 'dropped':
      return `dropped as ${drop?.reason} by ${by}${backend ? `, on its way to ${describeBackend(backend)}` : ''}`;
    case 'passed':
      return `left to the host's kernel by ${by}`;
    case 'held':
      return `held by ${by}`;
    case 'handed-over':
      return `handed to another thread by ${by}`;
  }
}

/** One line, such as `VIP www: forwarded to backend 198.51.100.1, chosen by the hash`. */
export function describeJourney(journey: Journey): string {
  const vip = journey.vip === undefined ? '' : `VIP ${journey.vip}: `;
  return `${vip}${journey.waited ? 'held, then ' : ''}${describeOutcome(journey)}`;
}
