// Decides how each VIP can be probed from outside, if at all.

import { type Address, type Config, type Protocol, prefixContains, UserError, type Vip } from 'maglev-lb';
import type { CheckType } from '../check-type.ts';
import { type Check, CheckReader, type PoolChecks } from '../checks.ts';
import { dns } from '../dns.ts';
import { http, https } from '../http.ts';
import { tcp } from '../tcp.ts';
import { udp } from '../udp.ts';

/** One port of one VIP. */
export interface Service {
  readonly vip: string;
  readonly address: Address | undefined;
  readonly protocol: Protocol;
  readonly port: number | undefined;
}

export interface Probe extends Service {
  readonly address: Address;
  readonly port: number;
  readonly check: Pick<Check, 'type' | 'options'>;
}

export interface Unprobed extends Service {
  readonly why: string;
}

/** Where to probe a VIP that has many addresses or ports. */
export interface Choice {
  readonly address?: Address;
  readonly port?: number;
}

/** The checks that say more than a connection does, by the protocol that they speak. */
const ASKING: Readonly<Record<Protocol, readonly CheckType[]>> = {
  tcp: [http, https],
  udp: [dns, udp],
  sctp: [],
};

function checksIn(config: Config): PoolChecks {
  const reader = new CheckReader();
  for (const type of [tcp, http, https, udp, dns]) reader.add(type);
  // The config is valid, so the only complaints are of other plugins' types, which are left out.
  return reader.read(config, { error() {}, warn() {} });
}

function takes({ ports }: Vip, port: number): boolean {
  return ports.some(({ first, last }) => port >= first && port <= last);
}

function addressOf({ name, match }: Vip, chosen: Address | undefined): Address | undefined {
  const prefixes = match.kind === 'prefix' ? [match.prefix] : match.group.prefixes;
  if (chosen && !prefixes.some((prefix) => prefixContains(prefix, chosen)))
    throw new UserError(`--address: ${chosen.text} is not an address of the VIP ${JSON.stringify(name)}`);
  const isSingle = match.kind === 'prefix' && match.prefix.length === 8 * match.prefix.address.bytes.length;
  return isSingle ? prefixes[0].address : chosen;
}

/** Of a range of ports, those that a check names, or else the first. */
function portsOf(vip: Vip, checks: readonly Check[], chosen: number | undefined): (number | undefined)[] {
  if (chosen !== undefined && !takes(vip, chosen))
    throw new UserError(`--port: the VIP ${JSON.stringify(vip.name)} does not take port ${chosen}`);
  if (chosen !== undefined) return [chosen];
  return vip.ports.flatMap(({ first, last }) => {
    const named = checks.flatMap(({ port = 0 }) => (port >= Math.max(1, first) && port <= last ? port : []));
    return named.length > 0 ? [...new Set(named)] : [first || undefined];
  });
}

function planService(service: Service, vip: Vip, checks: readonly Check[]): Probe | Unprobed {
  const { address, protocol, port } = service;
  const unprobed = (why: string): Unprobed => ({ ...service, why });
  if (protocol === 'sctp') return unprobed('there is no probe for SCTP');
  if (!address) {
    const what =
      vip.match.kind === 'suffix' ? 'a prefix group has an address in each cluster' : 'it has many addresses';
    return unprobed(`${what}. Give --vip and --address`);
  }
  if (port === undefined) return unprobed('it takes every port. Give --vip and --port');
  // A check through the tunnel that names no port goes to the VIP's first.
  const check = checks.find(
    (each) => (each.port ?? vip.ports[0].first) === port && ASKING[protocol].includes(each.type),
  );
  if (check || protocol === 'tcp')
    return { ...service, address, port, check: check ?? { type: tcp, options: {} } };
  return unprobed('silence from UDP proves nothing. Give its pool a udp or dns check on this port');
}

export function planProbes(config: Config, vips: readonly Vip[], choice: Choice): (Probe | Unprobed)[] {
  const byPool = checksIn(config);
  return vips.flatMap((vip) => {
    // An inner pool's checks need not hold for every backend of the VIP.
    const checks = vip.pools.flatMap((pool) => byPool.get(pool) ?? []);
    const address = addressOf(vip, choice.address);
    const ports = portsOf(vip, checks, choice.port);
    return vip.protocols.flatMap((protocol) =>
      ports.map((port) => planService({ vip: vip.name, address, protocol, port }, vip, checks)),
    );
  });
}
