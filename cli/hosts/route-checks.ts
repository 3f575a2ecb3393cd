// Whether a balancer's packets find their way out, and the kernel keeps out of it.

import type { Config, Vip } from '../../core/config/model.ts';
import type { Egress, NextHopObstacle } from '../../core/control/link.ts';
import { backendsOf, prefixesOf } from '../../lab/plan.ts';
import type { Address } from '../../platform/address.ts';
import { NextHops } from '../../platform/linux/next-hops.ts';
import { logTo } from '../../platform/log.ts';
import { shellQuote } from '../../platform/shell.ts';
import { unansweredWarning } from '../../runtime/live/kernel-link.ts';
import { type Finding, failure, ok, orOk, some, warning } from './finding.ts';
import type { Device, NetworkView } from './network-view.ts';
import { familyOf, loadDeliveries } from './plugin-checks.ts';

/** Long enough for the kernel to ask a neighbour three times. */
const RESOLVE_MILLISECONDS = 3000;
const MOST_VIPS_NAMED = 10;

export function checkSources(config: Config, { ifname, addr_info }: Device): readonly Finding[] {
  const own = addr_info
    .filter(({ scope }) => scope === 'global')
    .map(({ family }) => (family === 'inet' ? 4 : 6));
  const have = [...own, ...config.source.map(({ family }) => family)];
  const missing = new Set(
    backendsOf(config.vips).flatMap(({ family }) => (have.includes(family) ? [] : family)),
  );
  const problems = [...missing].map((family) => {
    const message = `IPv${family} backends need an IPv${family} address for their tunnels to come from`;
    return failure('source', message, `Add one to ${ifname}, or to the config's source`);
  });
  return orOk('source', 'tunnels have an address to come from', problems);
}

/** The kernel looks at its own addresses before any rule that could keep it off a VIP. */
export function checkOwnVips(config: Config, { devices }: NetworkView): Finding[] {
  const singles = new Set(config.vips.flatMap(prefixesOf).map(({ text }) => text));
  return devices.flatMap(({ ifname, addr_info }) =>
    addr_info
      .filter(({ local, family }) => singles.has(`${local}/${family === 'inet' ? 32 : 128}`))
      .map(({ local, prefixlen }) => {
        const message = `this host holds the VIP ${local}, so its kernel also answers the packets that it sees for it`;
        const advice = 'Have the router send the VIP here by a route, and remove the address';
        return warning(
          'vip',
          message,
          advice,
          `ip address del ${local}/${prefixlen} dev ${shellQuote(ifname)}`,
        );
      }),
  );
}

function describe({ kind, reason }: NextHopObstacle, backends: string): string {
  if (kind === 'gateway') return `${reason}, which cuts off ${backends}`;
  return reason.includes(' to it ')
    ? reason.replace(' to it ', ` to ${backends} `)
    : `${backends}: ${reason}`;
}

function adviceFor({ kind }: NextHopObstacle, way: Egress, { family }: Address, name: string): string {
  if (kind === 'backend') return 'Check that they are up, and on that link';
  if (kind === 'gateway') return `Check the gateway's address and the VLAN of ${name}, or set nextHopMac`;
  if (way === 'link') return `Put them on the link of ${name}, or use a tunnel`;
  const example = `ip -${family} route add PREFIX via GATEWAY dev ${shellQuote(name)}`;
  return `A backend must be another host, with a route by ${name}, such as "${example}"`;
}

/** Asks the balancer's own code, which makes the kernel ask the neighbours. */
export async function checkNextHops(config: Config, name: string): Promise<readonly Finding[]> {
  const deliveryOf = await loadDeliveries(config);
  const wayOf = (vip: Vip): Egress =>
    deliveryOf(vip, familyOf(vip)).onLink ? 'link' : config.nextHopMac ? 'mac' : 'routes';
  const ways = [...new Set(config.vips.map(wayOf))];
  const wanted = ways.flatMap((way) =>
    backendsOf(config.vips.filter((vip) => wayOf(vip) === way)).map((address) => ({ address, way })),
  );
  const nextHops = new NextHops(
    name,
    logTo(() => {}),
  );
  nextHops.want(wanted.map(({ address }) => address));
  await nextHops.settled(
    RESOLVE_MILLISECONDS,
    ways.some((way) => way !== 'mac'),
  );
  const lost = new Map<string, { obstacle: NextHopObstacle; way: Egress; addresses: Address[] }>();
  let count = 0;
  for (const { address, way } of wanted) {
    const obstacle = nextHops.obstacleTo(address, way);
    if (!obstacle) continue;
    count++;
    const key = `${address.family} ${obstacle.reason}`;
    if (!lost.get(key)?.addresses.push(address)) lost.set(key, { obstacle, way, addresses: [address] });
  }
  const unanswered = new Set(config.vips.flatMap((vip) => unansweredWarning(vip, name, nextHops) ?? []));
  nextHops.close();

  const problems = [...lost.values()].map(({ obstacle, way, addresses }) => {
    // One backend that is switched off is a matter for the health checks.
    const level = obstacle.kind === 'backend' && count < wanted.length ? warning : failure;
    const message = describe(obstacle, some(addresses.map(({ text }) => text)));
    return level('gateway', message, adviceFor(obstacle, way, addresses[0], name));
  });
  const advice =
    'Add that route, announce it with the bgp plugin, or give the VIP an address off this subnet';
  return [
    ...orOk('gateway', `every backend has a next hop on ${name}`, problems),
    ...[...unanswered].slice(0, MOST_VIPS_NAMED).map((message) => warning('vip', message, advice)),
  ];
}

/** Forwarded packets go round the filter. A plugin that receives through the kernel may find otherwise. */
export function checkFilter(name: string): Finding {
  return ok('rp_filter', `it drops nothing that the balancer needs on ${name}`);
}

export function checkForwarding(
  config: Config,
  view: NetworkView,
  name: string,
  isGuarded: boolean,
): readonly Finding[] {
  const families = new Set(config.vips.flatMap(prefixesOf).map(({ address }) => address.family));
  const problems = [...families].flatMap((family) => {
    const scope = family === 4 ? name : 'all';
    if (view.setting(family, scope, 'forwarding') === 0) return [];
    const when = isGuarded
      ? 'whenever the balancer is stopped'
      : 'as the balancer lacks CAP_NET_ADMIN to stop it';
    const message = `the kernel routes IPv${family} packets for VIPs back to the router, ${when}`;
    const fix = `sysctl -w ${shellQuote(`net/ipv${family}/conf/${scope}/forwarding=0`)}`;
    return (isGuarded ? warning : failure)(
      'forwarding',
      message,
      'Unless this host is also a router, turn that off',
      fix,
    );
  });
  return orOk('forwarding', 'the kernel does not route packets for VIPs', problems);
}
