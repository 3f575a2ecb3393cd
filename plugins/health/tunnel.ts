// Checks through the tunnel. A check has an ordinary kernel socket from this host's address to the VIP's.
// Its packets take the detour to us, its source port says which backend they are for, and the pipeline
// wraps them. The backend answers directly, as it would a client.
import { getSystemErrorName } from 'node:util';
import {
  type Address,
  type Build,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  messageOf,
  UserError,
} from '../../core/index.ts';
import { domainOf, SOCK_DGRAM, SOCK_STREAM, SOL_SOCKET, Socket, socketAddress } from '../../linux/socket.ts';
import { Detour } from './detour.ts';
import { OUTBOX_WORDS, outbox, post } from './outbox.ts';
import type { CheckedVip, Target } from './targets.ts';

const SO_ERROR = 4;
const SO_MARK = 36;
const TCP_MAXSEG = 2;
/** The widest tunnel, GUE over IPv6, and the headers of TCP over IPv6 inside it. */
const MOST_HEADER_BYTES = 112;
const LARGEST_SEGMENT = 1200;
/** A closed socket's port stays known this long, for the reset that is still on its way. */
const LINGER_MILLISECONDS = 1000;

function portKey(family: number, protocol: number, port: number): number {
  return (family << 24) | (protocol << 16) | port;
}

/** What the runs share. */
interface Entrance {
  readonly detour: Detour;
  readonly ports: Map<number, Passage>;
  readonly ring: Int32Array;
}

/** The way through the tunnel for one run. */
export class Passage {
  private readonly address: Address;
  private readonly keys: number[] = [];
  /** Until they are connected. Then they are the run's. */
  private readonly sockets: Socket[] = [];
  private isBypassed = false;
  private fault: string | undefined;
  private hasLost = false;

  constructor(
    private readonly entrance: Entrance,
    private readonly target: Target,
    private readonly way: { vip: number; backend: number; source: Address; mtu: number },
  ) {
    this.address = (target.vip as CheckedVip).address;
  }

  /** Gives the descriptor of a connected socket. */
  connectTcp(): Promise<number> {
    const socket = this.open(SOCK_STREAM, IpProtocol.tcp);
    socket.setOption(IpProtocol.tcp, TCP_MAXSEG, Math.min(LARGEST_SEGMENT, this.way.mtu - MOST_HEADER_BYTES));
    socket.connect(socketAddress(this.address, this.target.port));
    return new Promise((resolve, reject) => {
      const onReady = (): void => {
        const errno = socket.getOption(SOL_SOCKET, SO_ERROR);
        const code = errno === 0 ? undefined : getSystemErrorName(-errno);
        if (code) reject(Object.assign(new Error(`connect ${code}`), { code }));
        else resolve(socket.release());
        socket.close();
      };
      socket.watch(onReady, { forWriting: true });
    });
  }

  /** Gives the descriptor of a bound socket. */
  openUdp(): number {
    return this.open(SOCK_DGRAM, IpProtocol.udp).release();
  }

  carry(packet: Buffer): void {
    this.isBypassed = false;
    if (!post(this.entrance.ring, this.way.vip, this.way.backend, packet)) this.hasLost = true;
  }

  /** Returns the fault of this host, if any, that makes the run's result worthless. */
  close(passed: boolean | undefined): string | undefined {
    const { ports, detour } = this.entrance;
    for (const socket of this.sockets) socket.close();
    setTimeout(() => {
      for (const key of this.keys) if (ports.get(key) === this) ports.delete(key);
    }, LINGER_MILLISECONDS).unref();
    if (this.fault || passed === undefined) return this.fault;
    if (!this.isBypassed)
      return this.hasLost && !passed ? 'the packet thread did not take its packets' : undefined;
    // They went by the ordinary route to the VIP, where any backend may have answered.
    try {
      detour.route(this.address.family);
      return 'its packets missed the tunnel. Keep the routing rule for them, and the VIP off this host';
    } catch (error) {
      return `the device for checks through the tunnel is broken (${messageOf(error)}). Restart`;
    }
  }

  private open(type: number, protocol: IpProtocol): Socket {
    const { source } = this.way;
    const socket = new Socket(domainOf(source.family), type);
    this.sockets.push(socket);
    try {
      socket.setOption(SOL_SOCKET, SO_MARK, this.entrance.detour.mark);
      socket.bind(socketAddress(source));
    } catch (error) {
      this.fault = `replies cannot return to ${source.text} (${messageOf(error)}). Add it to an interface`;
      throw error;
    }
    const key = portKey(source.family, protocol, socket.localAddress().port);
    this.keys.push(key);
    this.entrance.ports.set(key, this);
    this.isBypassed = true;
    return socket;
  }
}

export class Tunnel {
  private entrance: Entrance | undefined;
  private ring: Int32Array | undefined;
  private readonly routed = new Set<number>();
  private serving: { build: Build; vipIds: ReadonlyMap<string, number> } | undefined;

  constructor(private readonly allocate: (length: number) => Int32Array) {}

  /** Readies the host for checks to these VIPs, or refuses the config. It sends nothing. */
  prepare(build: Build, vips: Iterable<CheckedVip>): void {
    for (const { name, address } of vips) {
      const { family } = address;
      const checks = `checks through the tunnel of ${JSON.stringify(name)}`;
      if (!build.sources.some((source) => source.family === family))
        throw new UserError(`${checks} need an IPv${family} address to come from. Add one to source`);
      try {
        if (!this.routed.has(family)) this.open().detour.route(family);
        this.routed.add(family);
      } catch (error) {
        const advice = 'Run with CAP_NET_ADMIN and /dev/net/tun, or remove tunnel: true';
        throw new UserError(`${checks} cannot start (${messageOf(error)}). ${advice}`);
      }
    }
    if (this.ring) build.set(outbox, this.ring);
  }

  commit(build: Build): void {
    if (this.entrance)
      this.serving = { build, vipIds: new Map(build.vips.map(({ config, id }) => [config.name, id])) };
  }

  passageFor(target: Target): Passage {
    const { build, vipIds } = this.serving as NonNullable<Tunnel['serving']>;
    const { name, address } = target.vip as CheckedVip;
    return new Passage(this.open(), target, {
      vip: vipIds.get(name) as number,
      backend: build.backendId(target.backend),
      source: build.sources.find(({ family }) => family === address.family) as Address,
      mtu: build.mtu,
    });
  }

  close(): void {
    this.entrance?.detour.close();
    this.entrance = undefined;
  }

  private open(): Entrance {
    this.ring ??= this.allocate(OUTBOX_WORDS);
    this.entrance ??= { detour: new Detour(this.onPacket), ports: new Map(), ring: this.ring };
    return this.entrance;
  }

  /** The kernel also sends its own IPv6 housekeeping here, which matches no port. */
  private readonly onPacket = (packet: Buffer): void => {
    const family = packet[0] >> 4;
    const protocol = packet[family === 4 ? Ipv4Field.protocol : Ipv6Field.nextHeader];
    const transport = family === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6;
    if (packet.length < transport + HeaderBytes.udp) return;
    this.entrance?.ports.get(portKey(family, protocol, packet.readUInt16BE(transport)))?.carry(packet);
  };
}
