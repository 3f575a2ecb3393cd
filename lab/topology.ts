// The lab's hosts, links and fixed routes.
//
//   client:eth0 ── client:router:be1 ── eth0:be1        each backend has a link of its own
//                          │lan1                         a bridge for each cluster
//                    lb1:eth0  lb2:eth0  be1:lan1        a backend joins it for layer-2 direct return
import { existsSync } from 'node:fs';
import { type Address, parsePrefix } from '../platform/address.ts';
import type { Host, Sysctls } from './host.ts';
import type { Changes, Network } from './namespace.ts';
import { type AddressPlan, type Dual, FAMILIES, hostPrefix } from './plan.ts';

export interface Mtus {
  /** The client's link. 1500 by default. */
  readonly client: number;
  /** The balancers' links. By default 1600 or the config's `mtu`, whichever is more. */
  readonly balancers: number;
  /** The backends' links, with the same default. */
  readonly backends: number;
  /** Narrows only the router's path to the client, so that large answers meet a too-big. */
  readonly toClient?: number;
}

const CLIENT_SUBNET = 0;
const BACKEND_SUBNET = 255;
const ROUTER = 1;
const FIRST_BALANCER = 11;
const FIRST_PLUGIN_HOST = 101;
export const MAX_PLUGIN_HOSTS = 128;
const BACKEND_GATEWAY_MAC = '02:00:00:02:00:01';

/** Addresses, protocol and ports. The default for ports takes a hash that a sender's socket can change. */
const FIVE_TUPLE_HASH: Sysctls = existsSync('/proc/sys/net/ipv4/fib_multipath_hash_fields')
  ? { fib_multipath_hash_policy: 3, fib_multipath_hash_fields: 0x37 }
  : { fib_multipath_hash_policy: 1 };

const ROUTER_SYSCTLS: Sysctls = {
  'net.ipv4.ip_forward': 1,
  'net.ipv6.conf.all.forwarding': 1,
  'net.ipv4.conf.all.send_redirects': 0,
  'net.ipv4.conf.default.send_redirects': 0,
  ...Object.fromEntries(
    FAMILIES.flatMap((family) =>
      Object.entries(FIVE_TUPLE_HASH).map(([name, value]) => [`net.ipv${family}.${name}`, value]),
    ),
  ),
};

const BACKEND_SYSCTLS: Sysctls = { 'net.ipv6.ip_nonlocal_bind': 1, 'net.ipv4.conf.all.accept_local': 1 };

function defaultRoutes(gateway: Dual): string[] {
  return FAMILIES.map((family) => `route add default via ${gateway[family]} dev eth0 onlink`);
}

function formatMac(bytes: Iterable<number>): string {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join(':');
}

export function merge(changes: readonly Changes[]): Changes {
  return {
    hosts: changes.flatMap((change) => change.hosts ?? []),
    sysctls: changes.flatMap((change) => change.sysctls ?? []),
    bridges: changes.flatMap((change) => change.bridges ?? []),
    links: changes.flatMap((change) => change.links ?? []),
    ip: changes.flatMap((change) => change.ip ?? []),
  };
}

/** Each method gives the changes that build one part. Clusters count from 1. */
export class Topology {
  readonly client: Host;
  readonly router: Host;
  readonly clientAddress: Dual;
  /** Each backend holds these for itself. */
  readonly sink: Dual;

  constructor(
    network: Network,
    readonly plan: AddressPlan,
    readonly mtus: Mtus,
  ) {
    this.client = network.host('client');
    this.router = network.host('router');
    this.clientAddress = plan.address(CLIENT_SUBNET, 2);
    this.sink = plan.address(BACKEND_SUBNET, 2);
  }

  gateway(cluster: number): Dual {
    return this.plan.address(cluster, ROUTER);
  }

  balancerAddress(cluster: number, position: number): Dual {
    return this.plan.address(cluster, FIRST_BALANCER + position);
  }

  pluginHostAddress(cluster: number, index: number): Dual {
    return this.plan.address(cluster, FIRST_PLUGIN_HOST + index);
  }

  clientAndRouter(): Changes {
    const { client, router, plan } = this;
    const { client: mtu, toClient } = this.mtus;
    const narrow = Object.values(this.clientAddress).map(
      (to) => `route add ${to} dev client mtu lock ${toClient}`,
    );
    return {
      hosts: [client, router],
      sysctls: [[router, ROUTER_SYSCTLS]],
      links: [
        [
          { host: router, name: 'client', mtu, addresses: plan.interfaceAddresses(CLIENT_SUBNET, ROUTER) },
          { host: client, name: 'eth0', mtu, addresses: plan.interfaceAddresses(CLIENT_SUBNET, 2) },
        ],
      ],
      ip: [
        [client, ...defaultRoutes(this.gateway(CLIENT_SUBNET))],
        [router, ...(toClient ? narrow : [])],
      ],
    };
  }

  /** The router takes the MAC that the cluster's config sends to. */
  lan(cluster: number, nextHopMac: Uint8Array | undefined): Changes {
    const mac = formatMac(nextHopMac ?? [2, 0, 0, 3, 0, cluster]);
    const addresses = this.plan.interfaceAddresses(cluster, ROUTER);
    return {
      bridges: [{ host: this.router, name: `lan${cluster}`, mac, mtu: this.mtus.balancers, addresses }],
    };
  }

  balancer(host: Host, cluster: number, position: number, queues: number): Changes {
    const mtu = this.mtus.balancers;
    const addresses = this.plan.interfaceAddresses(cluster, FIRST_BALANCER + position);
    return {
      hosts: [host],
      links: [
        [
          { host: this.router, name: host.name, mtu, queues, bridge: `lan${cluster}` },
          { host, name: 'eth0', mtu, queues, addresses },
        ],
      ],
      ip: [[host, ...defaultRoutes(this.gateway(cluster))]],
    };
  }

  /** A host that a plugin has asked for, with addresses that the router reaches on the cluster's network. */
  pluginHost(
    host: Host,
    cluster: number,
    index: number,
    named: readonly Address[],
    isBare: boolean,
  ): Changes {
    const [lan, mtu] = [`lan${cluster}`, this.mtus.balancers];
    const own = Object.values(this.pluginHostAddress(cluster, index));
    const addresses = [
      ...this.plan.interfaceAddresses(cluster, FIRST_PLUGIN_HOST + index),
      ...named.filter(({ text }) => !own.includes(text)).map((address) => hostPrefix(address).text),
    ];
    return {
      hosts: [host],
      links: [
        [
          { host: this.router, name: host.name, mtu, bridge: lan },
          { host, name: 'eth0', mtu, addresses: isBare ? [] : addresses },
        ],
      ],
      ip: [
        [host, ...(isBare ? [] : defaultRoutes(this.gateway(cluster)))],
        [this.router, ...named.map(({ text }) => `route add ${text} dev ${lan}`)],
      ],
    };
  }

  /** Gives a balancer a tunnel source from its config. Its own traffic leaves from there too. */
  source(host: Host, cluster: number, own: Dual, source: Address): Changes {
    const { family, text } = source;
    const add = `address add ${text} dev eth0${family === 6 ? ' nodad' : ''}`;
    return {
      ip: [
        [host, add, `route replace default via ${this.gateway(cluster)[family]} src ${text}`],
        [this.router, `route replace ${text} via ${own[family]}`],
      ],
    };
  }

  /**
   * A backend has only its own address, so backends need share no subnet. Its neighbour entries are
   * permanent, since the kernel has one small quota of learnt ones for the whole machine.
   */
  backend(host: Host, index: number, address: Address): Changes {
    const mtu = this.mtus.backends;
    const mac = formatMac([2, 0, 0, 1, index >> 8, index & 0xff]);
    const gateway: Dual = { 4: this.gateway(BACKEND_SUBNET)[4], 6: 'fe80::1' };
    const known = (ip: string, at: string, device: string): string =>
      `neighbour add ${ip} lladdr ${at} dev ${device} nud permanent`;
    return {
      hosts: [host],
      sysctls: [[host, BACKEND_SYSCTLS]],
      links: [
        [
          { host: this.router, name: host.name, mtu, mac: BACKEND_GATEWAY_MAC },
          { host, name: 'eth0', mtu, mac, addresses: [hostPrefix(address).text] },
        ],
      ],
      ip: [
        [host, ...Object.values(this.sink).map((sink) => `route add local ${sink} dev lo`)],
        [
          host,
          ...Object.values(gateway).map((ip) => known(ip, BACKEND_GATEWAY_MAC, 'eth0')),
          ...defaultRoutes(gateway),
        ],
        [this.router, known(address.text, mac, host.name), `route add ${address.text} dev ${host.name}`],
      ],
    };
  }

  /** Puts a backend on a cluster's own network. Its answers still leave by `eth0`. */
  joinLan(host: Host, address: Address, cluster: number): Changes {
    const [lan, mtu] = [`lan${cluster}`, this.mtus.balancers];
    return {
      links: [
        [
          { host: this.router, name: `${lan}${host.name}`, mtu, bridge: lan },
          { host, name: lan, mtu, addresses: [hostPrefix(address).text] },
        ],
      ],
    };
  }

  /** Makes a backend take these prefixes as its own, also while its tunnel endpoint is not running. */
  ownVips(host: Host, vips: readonly string[]): Changes {
    return { ip: [[host, ...vips.map((vip) => `route replace local ${vip} dev lo metric 2000`)]] };
  }
}

/** Sends a prefix to these balancers by ECMP. The high metric lets a routing daemon's routes win. */
export function vipRoute(prefix: string, balancers: readonly Dual[]): string {
  if (balancers.length === 0) return `route replace unreachable ${prefix} metric 2000`;
  const { family } = parsePrefix(prefix).address;
  return `route replace ${prefix} metric 2000 ${balancers.map((via) => `nexthop via ${via[family]}`).join(' ')}`;
}
