// Ends tunnels on a backend whose kernel cannot: sockets in, a TUN device out.
import { closeSync, readFileSync } from 'node:fs';
import { addressFromBytes, type Family, type Prefix } from '../address.ts';
import {
  mergeEcn,
  PROTOCOL_GRE,
  PROTOCOL_IPV4,
  PROTOCOL_IPV6,
  type Unwrap,
  unwrapGre,
  unwrapGue,
  unwrapIpv4,
  unwrapIpv6,
} from '../decapsulate.ts';
import { messageOf, UserError } from '../errors.ts';
import type { Log } from '../log.ts';
import { addHostAddress, bringUp, readInterface, setReversePathFilter } from './interfaces.ts';
import { ignoring } from './netlink.ts';
import { PrefixMap } from './prefix-map.ts';
import { addRoute, RTN_LOCAL, TABLE_LOCAL } from './routes.ts';
import {
  controlByte,
  controlOffset,
  domainOf,
  readSocketAddress,
  SOCK_DGRAM,
  SOCK_RAW,
  SOCKET_ADDRESS_SIZE,
  SOL_IP,
  SOL_IPV6,
  Socket,
  socketAddress,
} from './socket.ts';
import { codeOf, system, WOULD_BLOCK } from './system.ts';
import { openTun } from './tun.ts';

export type Tunnel = 'gre' | 'ipip' | 'gue';

export interface EndpointOptions {
  /** The host answers on these, and only packets for them are let in. */
  readonly vips: readonly Prefix[];
  /** The tunnel sources to accept. The default is any. */
  readonly from?: readonly Prefix[];
  /** The default is all three. */
  readonly encap?: readonly Tunnel[];
  /** The default is 6080. */
  readonly guePort?: number;
  /** Hears of the first drop for each reason. */
  readonly log?: Log;
}

const DROP_REASONS = {
  'unlisted-source': 'its source is not among the accepted ones',
  nested: 'it came out of another tunnel',
  malformed: 'its tunnel header or inner IP header is bad',
  'not-a-vip': 'its inner destination is not one of the VIPs',
  congestion: 'it met congestion and its sender does not use ECN',
  'device-refused': 'the TUN device did not take it',
} as const;

type DropReason = keyof typeof DROP_REASONS;

export interface Endpoint {
  /** The name of the TUN device. */
  readonly device: string;
  readonly counters: Readonly<Record<'delivered' | DropReason, number>>;
  close(): void;
}

interface Listener {
  readonly encap: Tunnel;
  /** The IP protocol of a raw socket. Without one, the socket is UDP. */
  readonly protocol?: number;
  readonly unwrap: Unwrap;
}

const LISTENERS: readonly Listener[] = [
  { encap: 'gre', protocol: PROTOCOL_GRE, unwrap: unwrapGre },
  { encap: 'ipip', protocol: PROTOCOL_IPV4, unwrap: unwrapIpv4 },
  { encap: 'ipip', protocol: PROTOCOL_IPV6, unwrap: unwrapIpv6 },
  { encap: 'gue', unwrap: unwrapGue },
];

/** For each family: the socket options, the control messages that they cause, and where fields are. */
const LAYOUT = {
  4: { level: SOL_IP, wantClass: 13, class: 1, wantInfo: 8, info: 8, indexAt: 0, sourceAt: 4 },
  6: { level: SOL_IPV6, wantClass: 66, class: 67, wantInfo: 49, info: 50, indexAt: 16, sourceAt: 8 },
} as const;

const IPV6_V6ONLY = 26;
const SOL_UDP = 17;
const UDP_NO_CHECK6_RX = 102;
const RP_FILTER_LOOSE = 2;
const GUE_PORT = 6080;
const RECEIVE_BUFFER = 8 << 20;
const PACKETS_PER_WAKE_UP = 256;

function answerOn(index: number, vips: readonly Prefix[]): void {
  // The kernel applies the larger of a device's rp_filter and that of "all", so loose (2) overrides strict (1).
  const isFiltered = Number(readFileSync('/proc/sys/net/ipv4/conf/all/rp_filter', 'utf8')) !== 0;
  setReversePathFilter(index, isFiltered ? RP_FILTER_LOOSE : 0);
  bringUp(index);
  for (const prefix of vips) {
    const { address, length } = prefix;
    const isSingle = length === 8 * address.bytes.length;
    // Even a loose filter drops all that arrives on a device with no IPv4 address.
    if (isSingle || address.family === 4) addHostAddress(index, address);
    // The kernel adds the route of an IPv6 address only some time later.
    addRoute({ prefix, type: RTN_LOCAL, table: TABLE_LOCAL, index });
  }
}

function explain(error: unknown, guePort: number): unknown {
  const advice: Readonly<Record<string, string>> = {
    EPERM: 'Run it as root, or with CAP_NET_ADMIN and CAP_NET_RAW.',
    EACCES: 'Run it as root, and check that IPv6 is on if a VIP needs it.',
    ENOENT: 'Load the tun module (modprobe tun), or give the container /dev/net/tun.',
    ENODEV: 'Load the tun module (modprobe tun).',
    EADDRINUSE: `UDP port ${guePort} is taken: choose another with --gue-port, or leave gue out of --encap.`,
  };
  const code = codeOf(error);
  if (code === undefined) return error;
  return new UserError(
    `The endpoint cannot start (${messageOf(error)}). ${advice[code] ?? 'Check the VIPs.'}`,
  );
}

class RunningEndpoint implements Endpoint {
  readonly counters = {
    delivered: 0,
    'unlisted-source': 0,
    nested: 0,
    malformed: 0,
    'not-a-vip': 0,
    congestion: 0,
    'device-refused': 0,
  };
  readonly device: string;
  readonly #vips: PrefixMap<Prefix>;
  readonly #sources: PrefixMap<Prefix> | undefined;
  readonly #sockets: Socket[] = [];
  readonly #packet = Buffer.allocUnsafeSlow(65536);
  readonly #sender = Buffer.alloc(SOCKET_ADDRESS_SIZE);
  readonly #control = Buffer.alloc(128);
  #tun: number;
  #index = 0;

  constructor(
    private readonly options: EndpointOptions,
    guePort: number,
  ) {
    this.#vips = PrefixMap.of(options.vips);
    this.#sources = options.from && PrefixMap.of(options.from);
    ({ fd: this.#tun, name: this.device } = openTun('maglev%d'));
    try {
      this.#index = readInterface(this.device).index;
      for (const listener of LISTENERS.filter(({ encap }) => options.encap?.includes(encap) ?? true)) {
        this.#listen(listener, 4, guePort);
        ignoring(['EAFNOSUPPORT'], () => this.#listen(listener, 6, guePort));
      }
      answerOn(this.#index, options.vips);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    for (const socket of this.#sockets) socket.close();
    if (this.#tun >= 0) closeSync(this.#tun);
    this.#tun = -1;
  }

  #listen({ protocol, unwrap }: Listener, family: Family, guePort: number): void {
    const socket = new Socket(domainOf(family), protocol ? SOCK_RAW : SOCK_DGRAM, protocol);
    this.#sockets.push(socket);
    const { level, wantClass, wantInfo } = LAYOUT[family];
    socket.setReceiveBuffer(RECEIVE_BUFFER);
    socket.setOption(level, wantClass, 1);
    socket.setOption(level, wantInfo, 1);
    if (!protocol && family === 6) {
      socket.setOption(SOL_IPV6, IPV6_V6ONLY, 1);
      // A tunnel may leave out the UDP checksum (RFC 6935).
      socket.setOption(SOL_UDP, UDP_NO_CHECK6_RX, 1);
    }
    if (!protocol)
      socket.bind(socketAddress(addressFromBytes(new Uint8Array(family === 4 ? 4 : 16)), guePort));
    const hasIpHeader = protocol !== undefined && family === 4;
    socket.watch(() => {
      for (let count = 0; count < PACKETS_PER_WAKE_UP; count++) {
        const length = socket.receive(this.#packet, this.#sender, this.#control);
        if (length === WOULD_BLOCK) return;
        const payload = this.#packet.subarray(hasIpHeader ? 4 * (this.#packet[0] & 15) : 0, length);
        this.#count(this.#deliver(family, unwrap, payload));
      }
    });
  }

  #deliver(family: Family, unwrap: Unwrap, payload: Buffer): DropReason | 'delivered' {
    const layout = LAYOUT[family];
    // Otherwise a client could send a tunnel of its own to a VIP, and have it opened.
    const infoAt = controlOffset(this.#control, layout.level, layout.info);
    if (infoAt >= 0 && this.#control.readUInt32LE(infoAt + layout.indexAt) === this.#index) return 'nested';
    if (this.#sources && !this.#sources.match(family, this.#sender, layout.sourceAt))
      return 'unlisted-source';
    const inner = unwrap(payload);
    if (!inner) return 'malformed';
    const vip = inner[0] >> 4 === 4 ? this.#vips.match(4, inner, 16) : this.#vips.match(6, inner, 24);
    if (!vip) return 'not-a-vip';
    if (!mergeEcn(inner, controlByte(this.#control, layout.level, layout.class) ?? 0)) return 'congestion';
    try {
      return system().write(this.#tun, inner) === WOULD_BLOCK ? 'device-refused' : 'delivered';
    } catch {
      return 'device-refused';
    }
  }

  #count(outcome: DropReason | 'delivered'): void {
    if (this.counters[outcome]++ > 0 || outcome === 'delivered') return;
    const source = readSocketAddress(this.#sender).address.text;
    this.options.log?.warn(
      `Dropped a packet from ${source}: ${DROP_REASONS[outcome]}. More like it are only counted.`,
    );
  }
}

/** Works by the time it returns. All that it adds to the host goes with `close`, or with the process. */
export function startEndpoint(options: EndpointOptions): Endpoint {
  const { guePort = GUE_PORT } = options;
  try {
    return new RunningEndpoint(options, guePort);
  } catch (error) {
    throw explain(error, guePort);
  }
}
