// Drives Open vSwitch over one OpenFlow connection.
import type { Address } from 'maglev-lb';
import { Refusal, type SwitchDriver } from '../driver.ts';
import { type SwitchOptions, sourcesOf } from '../options.ts';
import { Channel } from './channel.ts';
import {
  action,
  addRule,
  deleteRules,
  Field,
  instruction,
  type ListedRule,
  listPorts,
  listRules,
  type Message,
  type Rule,
  readPorts,
  readRules,
} from './openflow.ts';
import {
  backstopRule,
  cookieOf,
  type Identity,
  isOurs,
  Kind,
  leaseRule,
  matchAddress,
  programRules,
  stateOf,
  TAG,
  TAG_MASK,
  voteRules,
} from './rules.ts';

export type { Identity } from './rules.ts';

export interface Connection {
  /** Milliseconds. */
  lease(): number;
  onClose(): void;
}

async function findPort(channel: Channel, name: string): Promise<number> {
  const port = readPorts(await channel.ask([listPorts])).get(name);
  if (port !== undefined) return port;
  throw new Error(`it has no port ${JSON.stringify(name)}. Add a GRE port of that name, or set tunnelPort`);
}

export async function connectOvs(
  options: SwitchOptions,
  own: Identity,
  connection: Connection,
): Promise<SwitchDriver> {
  const { address, port, openflowTable: table } = options;
  const channel = new Channel(address.text, port, {
    patience: connection.lease,
    onClose: connection.onClose,
  });
  const tunnelPort = await findPort(channel, options.tunnelPort).catch((error) => {
    channel.close();
    throw error;
  });
  const seconds = (): number => Math.ceil(connection.lease() / 1000);
  const lease = (): Rule => leaseRule(own, table, seconds());
  /** The lease comes first in the bundle, so a controller that has lost it changes nothing. */
  const asLeader = (changes: readonly Message[]): Promise<void> =>
    channel.commit([addRule(lease()), ...changes]);
  const forget = (kind: Kind): Message => deleteRules(table, cookieOf(kind, own.id));

  const output = action.output(tunnelPort);
  const sources = new Map(
    sourcesOf(options).map(({ family, bytes }) => [family, action.set(Field.tunnelSource[family], bytes)]),
  );
  const isWired = ({ instructions }: ListedRule): boolean =>
    instructions.includes(output) && [...sources.values()].some((source) => instructions.includes(source));

  function tunnelTo({ family, bytes, text }: Address): Buffer {
    const source = sources.get(family);
    if (!source) throw new Refusal(`the switch has no IPv${family} source for a tunnel to ${text}`);
    return instruction.apply(source, action.set(Field.tunnelDestination[family], bytes), output);
  }

  return {
    async read() {
      if ((await findPort(channel, options.tunnelPort)) !== tunnelPort)
        throw new Error('its GRE port has changed');
      const rules = readRules(await channel.ask([listRules(0, TAG, TAG_MASK), listRules(table)]));
      if (rules.every(isOurs)) return stateOf(rules, own, isWired);
      throw new Error(`its table ${table} has rules that are not ours. Set openflowTable to an empty one`);
    },
    vote: (programs) =>
      channel.commit([forget(Kind.vote), ...voteRules(own, programs, table, seconds()).map(addRule)]),
    claim: (backstop) => asLeader([addRule(backstopRule(lease(), tunnelTo(backstop)))]),
    async install(program) {
      // Adding a rule would replace an equal one, and hide a lower one.
      const present = readRules(await channel.ask([listRules(0, 0n, 0n, matchAddress(program.address))]));
      if (!present.every(isOurs)) throw new Refusal('the switch has a rule for its address that is not ours');
      await asLeader(programRules(program, table, tunnelTo).map(addRule));
    },
    remove: (id) => asLeader([0, table].map((each) => deleteRules(each, cookieOf(Kind.program, id)))),
    release: () => channel.commit([forget(Kind.lease), forget(Kind.vote)]),
    close: () => channel.close(),
  };
}
