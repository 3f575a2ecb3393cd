import { type Link as Interface, readInterface } from '../../linux/interfaces.ts';
import { KernelGuard } from '../../linux/kernel-guard.ts';
import { NextHops } from '../../linux/next-hops.ts';
import type { Address, Prefix } from '../address.ts';
import type { Config } from '../config/model.ts';
import type { Link, RouteEntry } from '../control/link.ts';
import { MAX_MTU } from '../forward/exchange.ts';
import type { Log } from '../log.ts';

/** A generation waits this long for new next hops. One that answers later brings another generation. */
const RESOLVE_MILLISECONDS = 300;

function vipPrefixes({ vips, prefixGroups }: Config): Prefix[] {
  const own = vips.flatMap(({ match }) => (match.kind === 'prefix' ? [match.prefix] : []));
  const used = new Set(vips.map(({ match }) => match.kind === 'suffix' && match.group.name));
  return [...own, ...prefixGroups.filter(({ name }) => used.has(name)).flatMap(({ prefixes }) => prefixes)];
}

/** The link of a Linux interface: follows its addresses, routes and neighbours, and keeps the kernel off the VIPs. */
export class KernelLink implements Link {
  private state: Interface;
  private readonly nextHops: NextHops;
  private readonly guard: KernelGuard;
  private guarded: Config | undefined;
  private wanted = new Set<string>();

  constructor(name: string, shard: string | undefined, log: Log, onChange: () => void) {
    this.state = readInterface(name);
    this.nextHops = new NextHops(name, log);
    this.guard = new KernelGuard(name, shard ?? '', log);
    this.nextHops.onChange(onChange);
    this.nextHops.onLink((state) => {
      this.state = state;
      onChange();
    });
    if (this.state.gro) {
      log.warn(
        `GRO merges frames on ${name}, which are then too big to forward. Run: ethtool -K ${name} gro off`,
      );
    }
  }

  get up(): boolean {
    return this.state.up;
  }

  get mac(): Uint8Array {
    return this.state.mac;
  }

  get mtu(): number {
    return Math.min(this.state.mtu, MAX_MTU);
  }

  get addresses(): readonly Address[] {
    return this.state.addresses;
  }

  async prepare(config: Config, destinations: readonly Address[]): Promise<void> {
    if (config !== this.guarded) await this.guard.set(vipPrefixes(config));
    this.guarded = config;
    const hasNew = destinations.some(({ text }) => !this.wanted.has(text));
    if (!hasNew && destinations.length === this.wanted.size) return;
    this.wanted = new Set(destinations.map(({ text }) => text));
    this.nextHops.want(destinations);
    if (hasNew && !config.nextHopMac) await this.nextHops.settled(RESOLVE_MILLISECONDS);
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
  }
}
