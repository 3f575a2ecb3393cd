// The sockets by which one run of a check goes through the tunnel.
import { type Address, IpProtocol, messageOf } from 'maglev-lb';
import {
  domainOf,
  type MarkedTun,
  SOCK_DGRAM,
  SOCK_STREAM,
  SOL_SOCKET,
  Socket,
  socketAddress,
} from 'maglev-lb/linux';
import { setDestination } from './alias.ts';
import type { HeldVips, Holding, Receiver } from './held-vips.ts';
import { post } from './outbox.ts';
import type { CheckedVip, Target } from './targets.ts';

const SO_MARK = 36;
const TCP_MAXSEG = 2;
/** The widest tunnel, 80 bytes of a plugin's own over IPv6, and the headers of TCP over IPv6 inside it. */
const MOST_HEADER_BYTES = 180;
const LARGEST_SEGMENT = 1200;
/** A closed socket's port stays known this long, for the reset that is still on its way. */
const LINGER_MILLISECONDS = 1000;

export function portKey(family: number, protocol: number, port: number): number {
  return (family << 24) | (protocol << 16) | port;
}

/** What the runs share. */
export interface TunnelEntry {
  readonly tun: MarkedTun;
  readonly held: HeldVips;
  /** By `portKey`. */
  readonly ports: Map<number, TunnelSockets>;
  readonly ring: Int32Array;
}

export interface TunnelPath {
  /** What the outbox knows the VIP's tunnel by. */
  readonly number: number;
  readonly backend: number;
  readonly source: Address;
  readonly mtu: number;
}

export class TunnelSockets {
  /** Set from its first socket until the run is over. */
  receiver: Receiver | undefined;
  private readonly address: Address;
  private readonly keys: number[] = [];
  /** Until they are connected. Then they are the run's. */
  private readonly sockets: Socket[] = [];
  private holding: Holding | undefined;
  private isBypassed = false;
  private fault: string | undefined;
  /** Why some of its packets were lost on this host. It may have passed even so. */
  private loss: string | undefined;

  constructor(
    private readonly entry: TunnelEntry,
    private readonly target: Target,
    private readonly path: TunnelPath,
  ) {
    this.address = (target.vip as CheckedVip).address;
  }

  /** What an open socket connects to. */
  get destination(): Address {
    return this.holding?.alias ?? this.address;
  }

  /** Gives the descriptor of a connected socket. */
  connectTcp(): Promise<number> {
    const socket = this.open(SOCK_STREAM, IpProtocol.tcp);
    socket.setOption(
      IpProtocol.tcp,
      TCP_MAXSEG,
      Math.min(LARGEST_SEGMENT, this.path.mtu - MOST_HEADER_BYTES),
    );
    socket.connect(socketAddress(this.destination, this.target.port));
    return new Promise((resolve, reject) => {
      const onReady = (): void => {
        const code = socket.takeError();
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
    if (this.holding?.alias) setDestination(packet, this.address);
    if (!post(this.entry.ring, this.path.number, this.path.backend, packet))
      this.loss = 'the packet thread did not take its packets';
  }

  /** Returns the fault of this host, if any, that makes the run's result worthless. */
  close(passed: boolean | undefined): string | undefined {
    const { ports } = this.entry;
    this.receiver = undefined;
    for (const socket of this.sockets) socket.close();
    setTimeout(() => {
      for (const key of this.keys) if (ports.get(key) === this) ports.delete(key);
    }, LINGER_MILLISECONDS).unref();
    if (this.fault || passed === undefined || (passed && !this.isBypassed)) return this.fault;
    try {
      return this.findFault();
    } catch (error) {
      return `the device for checks through the tunnel is broken (${messageOf(error)}). Restart`;
    }
  }

  private findFault(): string | undefined {
    const { address, holding, entry } = this;
    if (holding && this.look() !== holding)
      return `${address.text} came to this host, or left it, during the run`;
    if (!this.isBypassed) return this.loss;
    // They went by the ordinary route to the VIP, where any backend may have answered.
    entry.tun.route(address.family);
    return 'its packets missed the tunnel. Keep the routing rule for them, and let them pass the firewall';
  }

  private look(): Holding | undefined {
    const { address, path } = this;
    try {
      return this.entry.held.look(address, path.source);
    } catch (error) {
      const advice = 'Grant CAP_NET_RAW, or remove the address';
      this.fault = `this host holds ${address.text}, and cannot catch replies from it (${messageOf(error)}). ${advice}`;
      return undefined;
    }
  }

  private open(type: number, protocol: IpProtocol): Socket {
    const { source } = this.path;
    if (source.text === this.address.text)
      this.fault = `the port's only address is the VIP's, so a backend would answer itself. Give the port another`;
    else this.holding ??= this.look();
    if (!this.holding) throw new Error(this.fault);
    const socket = new Socket(domainOf(source.family), type);
    this.sockets.push(socket);
    try {
      socket.setOption(SOL_SOCKET, SO_MARK, this.entry.tun.mark);
      socket.bind(socketAddress(source));
    } catch (error) {
      this.fault = `replies cannot return to ${source.text} (${messageOf(error)}). Add it to an interface`;
      throw error;
    }
    const key = portKey(source.family, protocol, socket.localAddress().port);
    this.keys.push(key);
    this.entry.ports.set(key, this);
    this.receiver = { holding: this.holding, onLoss: this.onLostReply };
    this.isBypassed = true;
    return socket;
  }

  private readonly onLostReply = (): void => {
    this.loss =
      'the kernel did not take its replies. Bring the interface lo up, and let them pass the firewall';
  };
}
