// BIRD on the lab's router: it learns the VIPs from the balancers, and gives the kernel ECMP routes.
import { writeFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { type Address, type Prefix, parsePrefix, prefixContains } from '../../../platform/address.ts';
import type { LabBalancer } from '../../../lab/balancer.ts';
import type { Host, Network } from '../../../lab/namespace.ts';
import { BALANCER_ASN, type BfdTimers, ROUTER_ASN } from './peering.ts';
import { FAMILIES, sampleAddress } from '../../../lab/plan.ts';
import type { LabCluster } from '../../../lab/site.ts';

const DEFAULT_BFD: BfdTimers = { interval: 200, multiplier: 3 };
/** Milliseconds to wait for a balancer's routes. A VIP whose checks fail in the lab never gets one. */
const PATIENCE = 15_000;

/** Undefined for a cluster that has static routes. */
export function bfdOf({ options: { bgp } }: LabCluster): BfdTimers | undefined {
  return bgp === true ? DEFAULT_BFD : bgp || undefined;
}

function configOf(clusters: readonly (LabCluster & { readonly bfd: BfdTimers })[]): string {
  const links = clusters.map(
    ({ number, bfd }) =>
      `interface "lan${number}" { interval ${bfd.interval} ms; multiplier ${bfd.multiplier}; };`,
  );
  // Where clusters share a VIP, the earliest that announces it gets its traffic.
  const sessions = clusters.map(
    ({ number, gateway }) => `protocol bgp cluster${number} {
      local ${gateway[4]} as ${ROUTER_ASN};
      neighbor range ${gateway[4].replace(/\d+$/, '0/24')} as ${BALANCER_ASN};
      dynamic name "cluster${number}_";
      default bgp_local_pref ${1000 - number};
      bfd on;
      error wait time 1, 1;
      ipv4 { import all; export none; };
      ipv6 { import all; export none; };
    }`,
  );
  return [
    `router id ${clusters[0].gateway[4]};`,
    'protocol device {}',
    ...FAMILIES.map((family) => `protocol kernel { ipv${family} { export all; }; merge paths on; }`),
    `protocol bfd { ${links.join(' ')} }`,
    ...sessions,
  ].join('\n');
}

/** Starts BIRD in the background, if any cluster needs it. It ends with the network. */
export async function startBird(network: Network, router: Host, all: readonly LabCluster[]): Promise<void> {
  const clusters = all.flatMap((cluster) => {
    const bfd = bfdOf(cluster);
    return bfd ? [{ ...cluster, bfd }] : [];
  });
  if (clusters.length === 0) return;
  const [config, socket, pid] = ['conf', 'ctl', 'pid'].map((ending) => `${network.scratch}/bird.${ending}`);
  writeFileSync(network.outside(config), configOf(clusters));
  await router.exec(['bird', '-c', config, '-s', socket, '-P', pid]);
}

/** Resolves when BIRD has ended. After `KILL`, its routes stay in the kernel until it starts again. */
export async function stopBird(network: Network, router: Host, signal: 'TERM' | 'KILL'): Promise<void> {
  const end = `kill -${signal} $pid; while kill -0 $pid; do sleep 0.02; done`;
  await router.exec(['sh', '-ec', `read pid < ${network.scratch}/bird.pid; ${end}`]);
}

interface KernelRoute {
  readonly dst: string;
  readonly gateway?: string;
  readonly nexthops?: readonly { readonly gateway: string }[];
}

/** The routes that the router has now, as a test of whether one for an address goes through a balancer. */
export async function readRoutes(router: Host): Promise<(to: Address, via: LabBalancer) => boolean> {
  const listed: KernelRoute[] = JSON.parse(
    await router.exec(['ip', '-json', 'route', 'show', 'table', 'all']),
  );
  const byGateway = new Map<string | undefined, Prefix[]>();
  for (const route of listed.filter(({ dst }) => dst !== 'default')) {
    for (const { gateway } of route.nexthops ?? [route]) {
      if (!gateway) continue;
      const prefixes = byGateway.get(gateway) ?? [];
      prefixes.push(parsePrefix(route.dst));
      byGateway.set(gateway, prefixes);
    }
  }
  return (to, via) =>
    (byGateway.get(via.address[to.family]) ?? []).some((prefix) => prefixContains(prefix, to));
}

/** Waits until the router sends the balancer's first VIPs through it, or it is clear that it will not. */
export async function awaitRoutes(router: Host, balancer: LabBalancer): Promise<void> {
  const addresses = balancer.config.vips.slice(0, 100).map(sampleAddress);
  for (
    const end = performance.now() + PATIENCE;
    balancer.forwarding && performance.now() < end;
    await setTimeout(100)
  ) {
    const isRouted = await readRoutes(router);
    if (addresses.every((address) => isRouted(address, balancer))) return;
  }
}
