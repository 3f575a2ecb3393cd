// What can be wrong between the options, or between them and the VIPs.
import type { Config, KeyPath, Report } from 'maglev-lb';
import type { Options } from './options.ts';
import type { RouteTable } from './routes.ts';

export function checkPeers(options: Options, path: KeyPath, report: Report): void {
  const { peers } = options;
  const usesBfd = (peer: Options['peers'][number]): boolean => Boolean(peer.bfd ?? options.bfd);
  if (peers.length === 0) report.warn([...path, 'peers'], 'is empty, so nothing is announced. Add a router');
  for (const [i, peer] of peers.entries()) {
    const at = [...path, 'peers', i];
    const { text, family } = peer.address;
    const twins = peers.slice(0, i).filter((other) => other.address.text === text);
    if (twins.some((other) => other.port === peer.port)) {
      report.error(at, `the peer ${text} is listed twice. Keep one`);
    } else if (usesBfd(peer) && twins.some(usesBfd)) {
      report.error(at, `${text} can have only one BFD session. Set bfd: false here`);
    }
    if (peer.localAddress && peer.localAddress.family !== family) {
      report.error([...at, 'localAddress'], `must be an IPv${family} address, as the peer's is`);
    }
    if ((peer.nextHop ?? options.nextHop)?.some((hop) => hop.text === text)) {
      report.error(
        [...(peer.nextHop ? at : path), 'nextHop'],
        `${text} is the peer's own address. Give the address at which it reaches this balancer`,
      );
    }
    const internal = peer.asn === options.asn;
    if (internal && peer.prepend) {
      report.warn([...at, 'prepend'], 'has no effect on a peer in our own AS. Use localPreference');
    }
    if (!internal && peer.localPreference !== undefined) {
      report.warn([...at, 'localPreference'], 'has no effect on a peer in another AS. Use med or prepend');
    }
  }
  const local = options.localAddress;
  if (local && peers.length > 0 && peers.every((peer) => peer.address.family !== local.family)) {
    report.error(
      [...path, 'localAddress'],
      `is an IPv${local.family} address, and no peer's is. Change or remove it`,
    );
  }
}

export function checkRoutes(config: Config, table: RouteTable, report: Report): void {
  for (const vip of config.vips) {
    if (table.routesOf(vip).length > 0) continue;
    report.warn(
      ['vips', vip.name],
      "has no address for bgp to announce. List this cluster's part of its prefix group in bgp's ownPrefixes",
    );
  }
}
