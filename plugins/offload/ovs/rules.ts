// The rules that we keep on an Open vSwitch bridge.
//
//   table 0      a VIP's ports          hash into register 0, and go to our table
//                the rest of its address                      go to our table
//   our table    a VIP's slot           tunnel to the backend
//                the rest               tunnel to the leader
//                votes and the lease    no packet gets this far
import { type Address, addressFromBytes, EtherType, IpProtocol } from 'maglev-lb';
import { type Holding, ID_LIMIT, type Program, type SwitchState } from '../driver.ts';
import {
  action,
  Field,
  field,
  type Half,
  HashInput,
  instruction,
  type ListedRule,
  type Rule,
} from './openflow.ts';

export interface Identity {
  /** This process's own, at random. */
  readonly id: number;
  /** The same for all balancers that serve the same shard. */
  readonly group: number;
}

/** A cookie is "MGL" in ASCII, four bits for the kind, and the id of a program or a controller. */
export const TAG = 0x4d474cn << 40n;
export const TAG_MASK = 0xffffffn << 40n;
export enum Kind {
  program = 0,
  lease = 1,
  vote = 2,
}

enum Priority {
  ports = 40_001,
  address = 40_000,
  slot = 100,
  backstop = 50,
  vote = 2,
  lease = 1,
}
/** In place of a program's id: in a packet's metadata, and in the vote that says that a balancer is there. */
const NO_PROGRAM = 0;

export function cookieOf(kind: Kind, id: number): bigint {
  return TAG | BigInt(kind * ID_LIMIT + id);
}

export function isOurs({ cookie }: ListedRule): boolean {
  return (cookie & TAG_MASK) === TAG;
}

export function matchAddress({ family, bytes }: Address): Buffer[] {
  const etherType = family === 4 ? EtherType.ipv4 : EtherType.ipv6;
  return [field(Field.etherType, etherType), field(Field.destination[family], bytes)];
}

/** The actions that hash.ts mirrors. The source MAC is free for scratch, since the tunnel drops it. */
function hashActions({ mapping }: Program, protocol: Program['protocols'][number]): Buffer[] {
  const key = (at: number): Half => ({ header: Field.ethernetSource, at });
  const ports = [
    action.move(Field.sourcePort[protocol], key(16)),
    action.move(Field.destinationPort[protocol], key(0)),
  ];
  const slot = { header: Field.register0, at: 0 };
  return [
    action.set(Field.ethernetSource, 0),
    action.hash(HashInput.ipSource, mapping.seed & 0xffff, 0x10000, key(32)),
    ...(mapping.withPorts ? ports : []),
    action.hash(HashInput.ethernetSource, mapping.seed >>> 16, mapping.table.slots.length, slot),
  ];
}

/** `tunnelTo` gives the instruction that sends a packet to an address. */
export function programRules(program: Program, table: number, tunnelTo: (to: Address) => Buffer): Rule[] {
  const { id, address, protocols, ports, mapping } = program;
  const cookie = cookieOf(Kind.program, id);
  const slots = mapping.table.slots.map((backend, slot) => ({
    table,
    priority: Priority.slot,
    cookie,
    match: [field(Field.metadata, id), field(Field.register0, slot)],
    instructions: backend ? [tunnelTo(backend)] : [],
  }));
  const hosts = protocols.flatMap((protocol) =>
    ports.map(({ port, mask }) => ({
      table: 0,
      priority: Priority.ports,
      cookie,
      match: [
        ...matchAddress(address),
        field(Field.ipProtocol, IpProtocol[protocol]),
        field(Field.fragment, 0, 1),
        ...(mask === 0 ? [] : [field(Field.destinationPort[protocol], port, mask)]),
      ],
      instructions: [
        instruction.apply(...hashActions(program, protocol)),
        instruction.writeMetadata(id),
        instruction.goTo(table),
      ],
    })),
  );
  const rest = {
    table: 0,
    priority: Priority.address,
    cookie,
    match: matchAddress(address),
    instructions: [instruction.writeMetadata(NO_PROGRAM), instruction.goTo(table)],
  };
  return [...slots, ...hosts, rest];
}

/**
 * Every lease rule matches a metadata of 0, each under a mask of its own. So any two overlap, and the switch
 * itself refuses a second controller's, while the holder's replaces itself and starts its lifetime again.
 */
export function leaseRule({ id }: Identity, table: number, lifetime: number): Rule {
  const cookie = cookieOf(Kind.lease, id);
  const match = [field(Field.metadata, 0, cookie)];
  return { table, priority: Priority.lease, cookie, match, lifetime, exclusive: true };
}

export function backstopRule(lease: Rule, tunnel: Buffer): Rule {
  const match = [field(Field.metadata, NO_PROGRAM)];
  return { ...lease, priority: Priority.backstop, match, instructions: [tunnel], exclusive: false };
}

export function voteRules(
  { id, group }: Identity,
  programs: readonly number[],
  table: number,
  lifetime: number,
): Rule[] {
  return [NO_PROGRAM, ...programs].map((program) => ({
    table,
    priority: Priority.vote,
    cookie: cookieOf(Kind.vote, id),
    match: [field(Field.metadata, program), field(Field.register0, id >>> 0), field(Field.register1, group)],
    lifetime,
  }));
}

function holdingOf(rules: readonly ListedRule[], isWired: (slot: ListedRule) => boolean): Holding {
  const having = (priority: Priority): ListedRule[] => rules.filter((rule) => rule.priority === priority);
  const [hosts, slots, rest] = [Priority.ports, Priority.slot, Priority.address].map(having);
  const { match } = rest[0] ?? hosts[0] ?? rules[0];
  const address = match.get(Field.destination[4]) ?? match.get(Field.destination[6]);
  const tunnel = new Set(slots.map(({ instructions }) => instructions.toString('latin1'))).size;
  return {
    address: address && addressFromBytes(address).text,
    entries: { host: hosts.length, ecmp: slots.length, tunnel },
    whole: rest.length === 1 && slots.every(isWired),
    packets: hosts.reduce((sum, { packets }) => sum + packets, 0),
    bytes: hosts.reduce((sum, { bytes }) => sum + bytes, 0),
  };
}

/** What our rules on a switch amount to. `isWired` says whether a slot's tunnel is one we would write. */
export function stateOf(
  rules: readonly ListedRule[],
  own: Identity,
  isWired: (slot: ListedRule) => boolean,
): SwitchState {
  const byCookie = new Map<bigint, ListedRule[]>();
  for (const rule of rules) if (!byCookie.get(rule.cookie)?.push(rule)) byCookie.set(rule.cookie, [rule]);
  let lease: SwitchState['lease'] = 'free';
  const holdings = new Map<number, Holding>();
  const votes: Set<number>[] = [];
  for (const [cookie, group] of byCookie) {
    const low = Number(cookie & ~TAG_MASK);
    const [kind, id] = [Math.floor(low / ID_LIMIT), low % ID_LIMIT];
    if (kind === Kind.program) holdings.set(id, holdingOf(group, isWired));
    if (kind === Kind.lease && group.some(({ priority }) => priority === Priority.lease)) {
      lease = id === own.id ? 'ours' : 'theirs';
    }
    if (
      kind === Kind.vote &&
      id !== own.id &&
      group[0].match.get(Field.register1)?.readUInt32BE() === own.group
    ) {
      votes.push(new Set(group.map(({ match }) => Number(match.get(Field.metadata)?.readBigUInt64BE()))));
    }
  }
  return { lease, holdings, votes };
}
