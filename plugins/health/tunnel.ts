// Checks through the tunnel. A check has an ordinary kernel socket from this host's address to the VIP's.
// Its packets come to us by a TUN device, its source port says which backend they are for, and the pipeline
// wraps them. The backend answers directly, as it would a client.
import { type Address, type Build, HeaderBytes, Ipv4Field, Ipv6Field, messageOf, UserError } from 'maglev-lb';
import { localAddresses, MarkedTun } from 'maglev-lb/linux';
import { HeldVips } from './held-vips.ts';
import { OUTBOX_WORDS, outbox } from './outbox.ts';
import { addressOf, type CheckedVip, type Target } from './targets.ts';
import { portKey, type TunnelEntry, TunnelSockets } from './tunnel-sockets.ts';

const CHECK_DEVICE = { name: 'maglev-check', firstMark: 0x4e000000 };

/** What runs need of a generation. */
interface TunnelPaths {
  readonly build: Build;
  /** By `CheckedVip.way`. A number lasts as long as its way is in use. */
  readonly numbers: ReadonlyMap<string, number>;
  readonly sources: readonly Address[];
  readonly addresses: ReadonlySet<string>;
}

/** Backends hold the VIPs, so an answer to one would never leave them. Another address of its interface will do. */
function sourcesForChecks({ sources, config }: Build): Address[] {
  const vips = new Set([...config.vips, ...config.otherVips].map((vip) => addressOf(vip)?.text));
  return sources.map((source) => {
    if (!vips.has(source.text)) return source;
    const local = [...localAddresses()];
    const own = local.find(({ address }) => address.text === source.text);
    const other = local.find(
      ({ index, scope, address }) =>
        index === own?.index &&
        scope === own.scope &&
        address.family === source.family &&
        !vips.has(address.text),
    );
    return other?.address ?? source;
  });
}

export class Tunnel {
  private entry: TunnelEntry | undefined;
  private ring: Int32Array | undefined;
  private readonly routed = new Set<number>();
  private lastNumber = 0;
  private proposed: TunnelPaths | undefined;
  private serving: TunnelPaths | undefined;

  constructor(private readonly allocate: (length: number) => Int32Array) {}

  /** Readies the host for checks to these VIPs, or refuses the config. It sends nothing. */
  prepare(build: Build, vips: ReadonlySet<CheckedVip>): void {
    for (const vip of vips) this.route(build, vip);
    if (!this.ring) return;
    const ids = new Map(build.vips.map(({ config, id }) => [config.name, id]));
    const numbers = new Map<string, number>();
    const vipIds = new Map<number, number>();
    for (const { way, name } of vips) {
      const number = numbers.get(way) ?? this.serving?.numbers.get(way) ?? ++this.lastNumber;
      numbers.set(way, number);
      vipIds.set(number, ids.get(name) as number);
    }
    build.set(outbox, { ring: this.ring, vipIds });
    const addresses = new Set(Array.from(vips, ({ address }) => address.text));
    this.proposed = { build, numbers, addresses, sources: sourcesForChecks(build) };
  }

  commit(): void {
    this.serving = this.proposed;
    if (this.serving) this.entry?.held.keepOnly(this.serving.addresses);
  }

  socketsFor(target: Target): TunnelSockets {
    const { build, numbers, sources } = this.serving as TunnelPaths;
    const { way, address } = target.vip as CheckedVip;
    return new TunnelSockets(this.open(), target, {
      number: numbers.get(way) as number,
      backend: build.backendId(target.backend),
      source: sources.find(({ family }) => family === address.family) as Address,
      mtu: build.mtu,
    });
  }

  close(): void {
    this.entry?.held.keepOnly(new Set());
    this.entry?.tun.close();
    this.entry = undefined;
  }

  private route(build: Build, { name, address: { family } }: CheckedVip): void {
    const checks = `checks through the tunnel of ${JSON.stringify(name)}`;
    if (!build.sources.some((source) => source.family === family))
      throw new UserError(`${checks} need an IPv${family} address to come from. Add one to source`);
    try {
      if (!this.routed.has(family)) this.open().tun.route(family);
      this.routed.add(family);
    } catch (error) {
      const advice = 'Run with CAP_NET_ADMIN and /dev/net/tun, or remove tunnel: true';
      throw new UserError(`${checks} cannot start (${messageOf(error)}). ${advice}`);
    }
  }

  private open(): TunnelEntry {
    if (this.entry) return this.entry;
    const tun = new MarkedTun(CHECK_DEVICE, this.onPacket);
    const ports = new Map<number, TunnelSockets>();
    const held = new HeldVips(tun.mark, (...socket) => ports.get(portKey(...socket))?.receiver);
    this.ring ??= this.allocate(OUTBOX_WORDS);
    this.entry = { tun, held, ports, ring: this.ring };
    return this.entry;
  }

  /** The kernel also sends its own IPv6 housekeeping here, which matches no port. */
  private readonly onPacket = (packet: Buffer): void => {
    const family = packet[0] >> 4;
    const protocol = packet[family === 4 ? Ipv4Field.protocol : Ipv6Field.nextHeader];
    const transport = family === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6;
    if (packet.length < transport + HeaderBytes.udp) return;
    this.entry?.ports.get(portKey(family, protocol, packet.readUInt16BE(transport)))?.carry(packet);
  };
}
