// Which backend a flow gets, and why.
import { addressWords, flowHash, HashFields, type Member, type PlannedVip, type Vip } from 'maglev-lb';
import { hashFieldsOf, lookupTable } from '../maglev/index.ts';
import {
  describeFiveTuple,
  type FiveTuple,
  type PlainTuple,
  PROTOCOL_NUMBERS,
  plainFiveTuple,
} from './flow.ts';
import { type Destination, describeBackend, describeJourney, describeTap, type Journey } from './journey.ts';
import { slotHashOf } from './slot-hash.ts';

/** Where the flow falls in its VIP's lookup table. */
export interface Hashed {
  readonly fields: string;
  readonly seed: number;
  readonly value: number;
  readonly slot: number;
  readonly tableSize: number;
  /** Unset if no backend can take a new flow. */
  readonly backend?: Destination;
}

export interface Tracked {
  /** Unset if it has left the config. */
  readonly backend?: Destination;
  readonly state: string;
  readonly expiresInSeconds: number;
  readonly thread: number;
}

export interface Findings extends Journey {
  readonly hash?: Hashed;
  /** Null if there is no entry, and unset if the tables were not read. */
  readonly tracked?: Tracked | null;
  /** Backends of the VIP that are out of its table now. */
  readonly down?: readonly Destination[];
  /** What the answer does not take into account. */
  readonly notes: readonly string[];
}

export interface Explanation extends Findings {
  readonly flow: PlainTuple;
  /** The answer in one line. */
  readonly summary: string;
  /** The reasoning, as a label and a text for each step. */
  readonly steps: readonly (readonly [string, string])[];
}

const FIELD_NAMES = {
  [HashFields.fiveTuple]: '5-tuple',
  [HashFields.threeTuple]: '3-tuple',
  [HashFields.client]: 'client',
};
const MOST_LISTED = 10;

let cached: { vip: Vip; members: readonly Member[]; table: (Member | undefined)[] } | undefined;

export function hashOf(flow: FiveTuple, { config, members }: PlannedVip, seed: number): Hashed {
  if (cached?.vip !== config || cached.members !== members)
    cached = { vip: config, members, table: lookupTable({ ...config, members }) };
  const { table } = cached;
  const columns = {
    family: Int32Array.of(flow.from.family),
    protocol: Int32Array.of(PROTOCOL_NUMBERS[flow.protocol]),
    source: addressWords(flow.from),
    destination: addressWords(flow.to),
    sourcePort: Int32Array.of(flow.sourcePort),
    destinationPort: Int32Array.of(flow.port),
  };
  const fields = hashFieldsOf(config);
  const value = slotHashOf(config)?.hash(columns, seed) ?? flowHash(columns, 0, fields, seed | 0);
  const slot = value % table.length;
  const member = table[slot];
  const backend = member && { name: member.name, address: member.address.text };
  return { fields: FIELD_NAMES[fields], seed, value, slot, tableSize: table.length, backend };
}

function describeMatch({ match, ports, protocols }: Vip, { to, port }: FiveTuple): string {
  const range = ports.find(({ first, last }) => port >= first && port <= last);
  const listed = range && range.first < range.last ? `ports ${range.first}-${range.last}` : `port ${port}`;
  const service = `${protocols.join(' and ')} ${listed}`;
  if (match.kind === 'suffix')
    return `it takes ${service} on the suffix ${match.suffix.text} (${match.bits} bits) in the prefix group ${match.group.name}`;
  return `it takes ${service} on ${match.prefix.length === 8 * to.bytes.length ? to.text : match.prefix.text}`;
}

function describeHash({ fields, seed, value, slot, tableSize, backend }: Hashed): [string, string][] {
  const holds = backend ? describeBackend(backend) : 'no backend';
  return [
    ['Hash', `0x${value.toString(16).padStart(8, '0')}, of the ${fields} with seed ${seed}`],
    ['Slot', `${slot} of ${tableSize}, which holds ${holds}`],
  ];
}

function describeTracked(tracked: Tracked | null): string {
  if (!tracked) return 'no entry, so this would be a new flow';
  const backend = tracked.backend ? describeBackend(tracked.backend) : 'a backend that cannot serve';
  return `on ${backend}, ${tracked.state}, on thread ${tracked.thread}, for ${tracked.expiresInSeconds} s more`;
}

export function explanationOf(flow: FiveTuple, vip: Vip | undefined, findings: Findings): Explanation {
  const { matchedBy, hash, tracked, down = [], drop, notes } = findings;
  const steps: [string, string][] = [['Flow', describeFiveTuple(flow)]];
  if (!vip) steps.push(['VIP', 'none']);
  else if (matchedBy?.plugin === 'vip-match') steps.push(['VIP', `${vip.name}: ${describeMatch(vip, flow)}`]);
  else steps.push(['VIP', `${vip.name}: set by ${describeTap(matchedBy)}`]);
  if (down.length > 0) {
    const more = down.length > MOST_LISTED ? `, and ${down.length - MOST_LISTED} more` : '';
    steps.push(['Down', `${down.slice(0, MOST_LISTED).map(describeBackend).join(', ')}${more}`]);
  }
  if (hash) steps.push(...describeHash(hash));
  if (tracked !== undefined) steps.push(['Tracked', describeTracked(tracked)]);
  const summary = describeJourney({ ...findings, vip: undefined });
  steps.push(['Result', drop?.help ? `${summary}. ${drop.help}` : summary]);
  steps.push(...notes.map((note): [string, string] => ['Note', note]));
  return { flow: plainFiveTuple(flow), ...findings, summary, steps };
}
