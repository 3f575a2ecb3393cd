import { isDeepStrictEqual } from 'node:util';
import type { Config, Vip } from '../../core/config/model.ts';
import type { Claim } from '../../core/control/api.ts';
import {
  type Egress,
  type Link,
  type NextHopObstacle,
  type PluginClaim,
  type RouteEntry,
  sourcesOf,
} from '../../core/control/link.ts';
import type { Address } from '../../platform/address.ts';
import { MAX_MTU } from '../../platform/dpdk/exchange.ts';
import type { Xdp } from '../../platform/dpdk/xdp.ts';
import { UserError } from '../../platform/errors.ts';
import { localAddresses, type NetworkInterface, readInterface } from '../../platform/linux/interfaces.ts';
import { KernelGuard } from '../../platform/linux/kernel-guard.ts';
import { NextHops } from '../../platform/linux/next-hops.ts';
import { ProtocolSinks } from '../../platform/linux/protocol-sinks.ts';
import type { Log } from '../../platform/log.ts';
import { Siblings } from './siblings.ts';
import {
  futileClaim,
  type Host,
  protocolsOf,
  sharedWithOtherShard,
  trafficOf,
  vipPrefixes,
} from './traffic.ts';

/** A generation waits this long for new next hops. One that answers later brings another generation. */
const RESOLVE_MILLISECONDS = 300;

export interface KernelLinkOptions {
  /** Set if a program on the interface chooses the packets that reach the port. */
  readonly xdp?: Xdp;
  /** What outgoing VLAN tags take from the interface's MTU. */
  readonly tagCost: number;
  /** The interface stands behind the port, and gets only what the pipeline passes. */
  readonly isTapInterface?: boolean;
}

/** The balancer answers no ARP itself, so a VIP on the port's own subnet is not found there. */
export function unansweredWarning({ match }: Vip, name: string, nextHops: NextHops): string | undefined {
  if (match.kind !== 'prefix' || !nextHops.goesUnanswered(match.prefix)) return undefined;
  const { address, text } = match.prefix;
  const asking = address.family === 4 ? 'ARP' : 'neighbour discovery';
  return `${address.text} is on the subnet of ${name}, and this host does not answer ${asking} for it. The router, and any client on that subnet, needs a route to ${text} through this balancer`;
}

/** The link of a Linux interface: follows its addresses, routes and neighbours, and keeps the kernel off the VIPs. */
export class KernelLink implements Link {
  private state: NetworkInterface;
  private readonly nextHops: NextHops;
  private readonly guard: KernelGuard;
  private readonly sinks: ProtocolSinks;
  private readonly siblings: Siblings;
  private guarded: Config | undefined;
  private wanted = new Set<string>();
  private taken: { config: Config; claims: readonly Claim[]; host: Host } | undefined;
  private readonly atStart: NetworkInterface;

  constructor(
    name: string,
    shard: string | undefined,
    private readonly log: Log,
    onChange: () => void,
    private readonly options: KernelLinkOptions,
  ) {
    this.state = readInterface(name);
    this.atStart = this.state;
    this.nextHops = new NextHops(name, log);
    this.guard = new KernelGuard(name, shard ?? '', log, this.sharesFrames);
    this.sinks = new ProtocolSinks(log);
    this.siblings = new Siblings(this.state);
    this.nextHops.onChange(onChange);
    this.nextHops.onReach(onChange);
    this.nextHops.onLink((state) => {
      this.warnOfChange(state);
      this.state = state;
      onChange();
    });
  }

  get up(): boolean {
    return this.state.up && this.state.index === this.atStart.index;
  }

  /** The port gets its frames from the kernel's stack, which handles them too. */
  private get sharesFrames(): boolean {
    return !this.options.xdp && !this.options.isTapInterface;
  }

  get mac(): Uint8Array {
    return this.state.mac;
  }

  get mtu(): number {
    return Math.min(this.state.mtu - this.options.tagCost, MAX_MTU);
  }

  get addresses(): readonly Address[] {
    return this.state.addresses;
  }

  async prepare(config: Config, destinations: readonly Address[]): Promise<void> {
    if (config !== this.guarded) {
      await this.checkSiblings(config);
      await this.keepKernelOff(config);
    }
    this.guarded = config;
    const hasNew = destinations.some(({ text }) => !this.wanted.has(text));
    if (!hasNew && destinations.length === this.wanted.size) return;
    this.wanted = new Set(destinations.map(({ text }) => text));
    this.nextHops.want(destinations);
    if (hasNew) await this.nextHops.settled(RESOLVE_MILLISECONDS, !config.nextHopMac);
  }

  async receive(config: Config, claims: readonly PluginClaim[]): Promise<void> {
    const { xdp } = this.options;
    if (this.sharesFrames) this.sinks.set(protocolsOf(claims));
    if (!xdp) return;
    const anywhere = Array.from(localAddresses(), ({ address }) => address);
    const host = { mac: this.mac, sources: sourcesOf(config, this), onPort: this.addresses, anywhere };
    const { taken } = this;
    if (taken?.config === config && isDeepStrictEqual([taken.claims, taken.host], [claims, host])) return;
    const traffic = trafficOf(config, claims, host);
    const futile = futileClaim(claims, traffic);
    // Failing every later generation of a config that serves would also hold back each change of health.
    if (futile && taken?.config !== config) throw new UserError(futile);
    if (futile) this.log.error(futile);
    this.taken = undefined;
    await xdp.take(traffic);
    this.taken = { config, claims, host };
  }

  obstacleTo(destination: Address, way: Egress): NextHopObstacle | undefined {
    return this.nextHops.obstacleTo(destination, way);
  }

  mtuTo(destination: Address): number {
    return Math.min(this.mtu, this.nextHops.mtuTo(destination));
  }

  warningFor(vip: Vip): string | undefined {
    return unansweredWarning(vip, this.state.name, this.nextHops);
  }

  macFor(destination: Address): Uint8Array | undefined {
    return this.nextHops.macFor(destination);
  }

  onLinkMac(destination: Address): Uint8Array | undefined {
    return this.nextHops.onLinkMac(destination);
  }

  routes(): readonly RouteEntry[] {
    return this.nextHops.routes();
  }

  close(): void {
    this.nextHops.close();
    this.guard.close();
    this.siblings.close();
    this.sinks.set([]);
  }

  /** A reload only warns, so that a VIP can move from one shard to another with no gap. */
  private async checkSiblings({ vips }: Config): Promise<void> {
    const clash = await this.siblings.take(vips);
    if (clash && !this.guarded) throw new UserError(`${clash}. Stop that one first, or reload it instead`);
    if (clash) this.log.warn(`${clash}. Remove it from one of the two`);
  }

  private async keepKernelOff(config: Config): Promise<void> {
    const shared = this.options.xdp && sharedWithOtherShard(config);
    if (shared) {
      this.log.warn(
        `af_xdp takes every packet to ${shared.text}, where another shard also has a VIP. If that one runs on this interface, use af_packet for both`,
      );
    }
    await this.guard.set(vipPrefixes(config.vips));
  }

  private warnOfChange({ name, index, mtu }: NetworkInterface): void {
    if (index !== this.state.index && index !== this.atStart.index) {
      this.log.error(
        `${name} was removed and made again, and the port is on the old one. Restart the balancer`,
      );
    } else if (mtu > Math.max(this.state.mtu, this.atStart.mtu)) {
      this.log.warn(
        `the MTU of ${name} rose to ${mtu}, and buffers are sized at the start. Restart to be sure of room`,
      );
    }
  }
}
