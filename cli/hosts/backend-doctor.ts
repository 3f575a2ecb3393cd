// Checks that this host can serve the VIPs whose backend it is.

import type { Config } from '../../core/config/model.ts';
import {
  type Family,
  type Prefix,
  parseAddress,
  parsePrefix,
  prefixContains,
  prefixOf,
} from '../../platform/address.ts';
import { shellQuote } from '../../platform/shell.ts';
import { show } from '../../platform/wording.ts';
import { type BackendNeeds, needsOf, type ServedVip, type TunnelNeed } from './backend-needs.ts';
import {
  ARP_ANNOUNCE,
  ARP_IGNORE,
  addressCommands,
  filterCommands,
  listenerLine,
  tunnelCommands,
} from './backend-script.ts';
import { type Finding, failure, ok, orOk, some, warning } from './finding.ts';
import { checkRoom } from './mtu.ts';
import { askIp, type Device, type NetworkView, type Run, readNetwork } from './network-view.ts';
import { type DeliveryOf, loadDeliveries, withPluginChecks } from './plugin-checks.ts';

interface BackendView extends NetworkView {
  readonly localRoutes: readonly { readonly prefix: Prefix; readonly device: string }[];
  /** The lines of `ip fou show`. */
  readonly listeners: readonly string[];
  /** Such as `raw6 47` and `udp 6080`. */
  readonly sockets: ReadonlySet<string>;
}

/** One of this host's addresses that is in a VIP's pools. */
interface Own {
  readonly family: Family;
  readonly device: Device;
}

/** This host as a backend of one VIP. */
interface Role {
  readonly served: ServedVip;
  readonly own: readonly Own[];
  readonly needs: BackendNeeds;
  readonly deliveryOf: DeliveryOf;
}

const ENDPOINT_DEVICE = /^maglev\d+$/;

async function readBackend(run: Run, network: NetworkView, hasGue: boolean): Promise<BackendView> {
  const routes = await askIp<{ dst: string; dev: string }>(
    run,
    ...'route show table all type local'.split(' '),
  );
  const files = ['raw', 'raw6', 'udp', 'udp6'].map((name) => `/proc/net/${name}`);
  const { stdout } = await run(['grep', '-s', ':', ...files]);
  const bound = [...stdout.matchAll(/^\/proc\/net\/(\w+): *\d+: \w+:(\w+)/gm)];
  return {
    ...network,
    localRoutes: routes
      .filter(({ dst }) => dst !== 'default')
      .map(({ dst, dev }) => ({ prefix: parsePrefix(dst), device: dev })),
    listeners: hasGue ? (await run(['ip', 'fou', 'show'])).stdout.split('\n').map((line) => line.trim()) : [],
    sockets: new Set(bound.map(([, kind, number]) => `${kind} ${Number.parseInt(number, 16)}`)),
  };
}

function lacking(prefixes: readonly Prefix[], routes: BackendView['localRoutes']): Prefix[] {
  const held = new Set(routes.map(({ prefix }) => prefix.text));
  const lengths = [...new Set(routes.map(({ prefix }) => prefix.length))];
  return prefixes.filter(
    ({ address, length }) =>
      !lengths.some((each) => each <= length && held.has(prefixOf(address, each).text)),
  );
}

/** A device of the kernel's that takes this tunnel from any balancer. */
function kernelDevice(view: BackendView, tunnel: TunnelNeed): Device | undefined {
  if (tunnel.guePort && !view.listeners.includes(listenerLine(tunnel))) return undefined;
  const otherMode = tunnel.inner === 4 ? /^ip6ip6?$/ : /^ipip6?$/;
  return view.devices.find(({ flags, linkinfo }) => {
    const { remote = 'any', proto = 'any', ikey } = linkinfo?.info_data ?? {};
    const takesIt = remote === 'any' && ikey === undefined && !otherMode.test(String(proto));
    return linkinfo?.info_kind === tunnel.kind && flags.includes('UP') && takesIt;
  });
}

/** The device of a `maglev endpoint` that listens for this tunnel and was given these addresses. */
function endpointDevice(
  view: BackendView,
  tunnel: TunnelNeed,
  prefixes: readonly Prefix[],
): Device | undefined {
  const { outer, protocol, guePort: port } = tunnel;
  if (!view.sockets.has(`${port ? 'udp' : 'raw'}${outer === 6 ? 6 : ''} ${port ?? protocol}`))
    return undefined;
  return view.devices.find(({ ifname, flags }) => {
    const routes = view.localRoutes.filter(({ device }) => device === ifname);
    return ENDPOINT_DEVICE.test(ifname) && flags.includes('UP') && lacking(prefixes, routes).length === 0;
  });
}

function checkFilter(view: BackendView, { ifname, addr_info }: Device, vip: Prefix): Finding {
  const mode = view.effective(ifname, 'rp_filter');
  const hasAddress = addr_info.some(({ family }) => family === 'inet');
  if (mode === 0 || (mode === 2 && hasAddress)) return ok('rp_filter', `${ifname} lets clients' packets in`);
  const why = mode === 1 ? 'is strict' : 'is on and the device has no IPv4 address';
  const message = `the kernel drops all that ${ifname} brings, as its rp_filter ${why}`;
  return failure('rp_filter', message, 'Loosen it there', ...filterCommands(ifname, vip));
}

function checkRelay(view: BackendView, { ifname }: Device, inner: Family): Finding[] {
  const scope = inner === 4 ? ifname : 'all';
  if (ENDPOINT_DEVICE.test(ifname) || view.setting(inner, scope, 'forwarding') === 0) return [];
  const message = `this host routes IPv${inner} packets from ${ifname} onward, for anyone who can reach it`;
  const advice = 'If its containers need that, admit only the balancers in the firewall. If not, turn it off';
  return [
    warning(
      'forwarding',
      message,
      advice,
      `sysctl -w ${shellQuote(`net/ipv${inner}/conf/${scope}/forwarding=0`)}`,
    ),
  ];
}

function checkTunnel(view: BackendView, tunnel: TunnelNeed, prefixes: readonly Prefix[]): Finding[] {
  const { title, inner, guePort: port } = tunnel;
  const what = `${title}${port ? ` on port ${port}` : ''}`;
  const device = kernelDevice(view, tunnel) ?? endpointDevice(view, tunnel, prefixes);
  if (!device) {
    const advice = 'Run "maglev endpoint" with the VIP or, if the kernel has the module, use its own tunnel';
    const filter = inner === 4 ? filterCommands(tunnel.device, prefixes[0]) : [];
    const message = `nothing takes ${what} for ${some(prefixes.map(({ text }) => text))}`;
    return [failure('tunnel', message, advice, ...tunnelCommands(tunnel), ...filter)];
  }
  return [
    ok('tunnel', `${device.ifname} takes ${what}`),
    ...(inner === 4 ? [checkFilter(view, device, prefixes[0])] : []),
    ...checkRelay(view, device, inner),
  ];
}

function checkArp(
  view: BackendView,
  { onLink, prefixes }: BackendNeeds,
  { ifname, addr_info }: Device,
): Finding[] {
  if (prefixes[0]?.address.family !== 4) return [];
  const subnets = addr_info.map(({ local, prefixlen }) => prefixOf(parseAddress(local), prefixlen));
  const isOnLink = subnets.some((subnet) => prefixes.some(({ address }) => prefixContains(subnet, address)));
  if (!isOnLink && !onLink) return [];
  if (view.effective(ifname, 'arp_ignore') > 0 && view.effective(ifname, 'arp_announce') === 2) return [];
  const message = `this host claims its VIPs in ARP on ${ifname}, which lets packets go round the balancer`;
  return [(isOnLink ? failure : warning)('arp', message, 'Keep them out of ARP', ARP_IGNORE, ARP_ANNOUNCE)];
}

function checkMtu({ vip, config }: ServedVip, deliveryOf: DeliveryOf, { family, device }: Own): Finding {
  const { ifname, mtu } = device;
  if (config.mtu === undefined || config.mtu <= mtu)
    return checkRoom(device, mtu, deliveryOf(vip, family).addedBytes);
  const message = `balancers send packets of up to ${config.mtu} bytes, and ${ifname} takes ${mtu}`;
  const advice = "Lower the config's mtu or, if the network carries them, raise the interface's";
  return failure('mtu', message, advice, `ip link set dev ${shellQuote(ifname)} mtu ${config.mtu}`);
}

function checkUnknownTunnel({ unknownTunnel }: BackendNeeds): Finding[] {
  if (unknownTunnel === undefined) return [];
  const message = `no plugin says how Linux ends the ${show(unknownTunnel)} tunnel, so it was not checked`;
  return [warning('tunnel', message, 'See the manual of the plugin that adds it')];
}

function checkVip(view: BackendView, { served, own, needs, deliveryOf }: Role): Finding[] {
  const name = show(served.vip.name);
  const missing = lacking(needs.prefixes, view.localRoutes);
  const message = `this host does not hold ${some(missing.map(({ text }) => text))} of the VIP ${name}`;
  const problems = missing.length > 0 ? [failure('vip', message, 'Add it', ...addressCommands(missing))] : [];
  return [
    ...orOk('vip', `this host holds ${name}`, problems),
    ...needs.tunnels.flatMap((tunnel) => checkTunnel(view, tunnel, needs.prefixes)),
    ...checkUnknownTunnel(needs),
    ...own.flatMap((each) => [...checkArp(view, needs, each.device), checkMtu(served, deliveryOf, each)]),
  ];
}

export async function examineBackend(vips: readonly ServedVip[], run: Run): Promise<Finding[]> {
  const network = await readNetwork(run);
  const holders = new Map(
    network.devices.flatMap((device) =>
      device.addr_info.map(({ local }) => [parseAddress(local).text, device]),
    ),
  );
  const mine = vips
    .map((served) => {
      const own = served.vip.members.flatMap(({ address: { text, family } }): Own[] => {
        const device = holders.get(text);
        return device ? [{ family, device }] : [];
      });
      return { served, own };
    })
    .filter(({ own }) => own.length > 0);
  if (mine.length === 0) {
    const message = `no VIP has a backend at this host's addresses (${some([...holders.keys()])})`;
    return [failure('backend', message, "Run this on a backend, or add this host to a VIP's pool")];
  }
  const deliveries = new Map<Config, DeliveryOf>();
  const roles: Role[] = [];
  for (const { served, own } of mine) {
    const deliveryOf = deliveries.get(served.config) ?? (await loadDeliveries(served.config));
    deliveries.set(served.config, deliveryOf);
    const families = own.map(({ family }) => family);
    roles.push({ served, own, deliveryOf, needs: needsOf(served.vip, families, deliveryOf) });
  }
  const hasGue = roles.some(({ needs }) => needs.tunnels.some(({ guePort }) => guePort));
  const view = await readBackend(run, network, hasGue);
  let findings = roles.flatMap((role) => checkVip(view, role));
  for (const config of deliveries.keys()) {
    const served = mine.flatMap(({ served }) => (served.config === config ? served.vip : []));
    findings = await withPluginChecks('backend', findings, { ...config, vips: served }, run);
  }
  // VIPs share tunnels and interfaces.
  return [...new Map(findings.map((finding) => [finding.message, finding])).values()];
}
