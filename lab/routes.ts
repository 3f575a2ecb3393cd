// Reads the routes that the lab's router has now.
import { setTimeout } from 'node:timers/promises';
import { type Address, type Prefix, parsePrefix, prefixContains } from '../platform/address.ts';
import type { LabBalancer } from './balancer.ts';
import type { Host } from './host.ts';
import { sampleAddress } from './plan.ts';

/** Milliseconds to wait for a balancer's routes. A VIP whose checks fail in the lab never gets one. */
const PATIENCE = 15_000;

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
