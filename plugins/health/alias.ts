// A host never sends packets for its own addresses away, and refuses those that come from one. So where it
// holds a VIP's address, a check's socket talks to an alias, and we swap the two in each packet.
import {
  type Address,
  addressFromBytes,
  FragmentBits,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  onesSum,
  parseAddress,
} from 'maglev-lb';

/** No network routes these: they are reserved (RFC 1112), and for discarding (RFC 6666). */
const BASES = { 4: parseAddress('240.77.0.0'), 6: parseAddress('100::77:0') };
const TCP_CHECKSUM = 16;
const UDP_CHECKSUM = 6;
const ICMP_BYTES = 8;
/** The type of "destination unreachable" in each family. */
const UNREACHABLE = { 4: 3, 6: 1 };

function sumOf(bytes: Uint8Array, initial = 0): number {
  return onesSum(new DataView(bytes.buffer, bytes.byteOffset), 0, bytes.length, initial);
}

/** Its last 16 bits give it the VIP's own sum, so that a swap changes no checksum (as in RFC 6296). */
export function aliasOf({ family, bytes }: Address): Address {
  const alias = Buffer.from(BASES[family].bytes);
  alias.writeUInt16BE(sumOf(bytes, 0xffff - sumOf(alias)), alias.length - 2);
  return addressFromBytes(alias);
}

export function setDestination(packet: Buffer, { family, bytes }: Address): void {
  packet.set(bytes, family === 4 ? Ipv4Field.destination : Ipv6Field.destination);
}

/** An IP packet from a VIP's address. */
export class Reply {
  readonly family: Address['family'];
  /** Without the link's padding. */
  readonly packet: Buffer;
  readonly isFragment: boolean;
  private readonly protocol: number;
  private readonly body: Buffer;
  private readonly source: Buffer;
  private readonly addresses: Buffer;

  /** `received` has at least an IPv4 header's length. */
  constructor(received: Buffer) {
    const isIpv4 = received[0] >> 4 === 4;
    const length = isIpv4
      ? received.readUInt16BE(Ipv4Field.length)
      : HeaderBytes.ipv6 + received.readUInt16BE(Ipv6Field.length);
    this.family = isIpv4 ? 4 : 6;
    this.packet = received.subarray(0, length);
    this.protocol = received[isIpv4 ? Ipv4Field.protocol : Ipv6Field.nextHeader];
    this.body = this.packet.subarray(isIpv4 ? 4 * (received[0] & 15) : HeaderBytes.ipv6);
    this.addresses = isIpv4
      ? received.subarray(Ipv4Field.source, HeaderBytes.ipv4)
      : received.subarray(Ipv6Field.source, HeaderBytes.ipv6);
    this.source = this.addresses.subarray(0, isIpv4 ? 4 : 16);
    this.isFragment = isIpv4
      ? (received.readUInt16BE(Ipv4Field.fragment) & (FragmentBits.ipv4More | FragmentBits.ipv4Offset)) !== 0
      : this.protocol === IpProtocol.fragment;
  }

  isFrom({ bytes }: Address): boolean {
    return this.source.equals(bytes);
  }

  /** The protocol and the port of the socket that it answers. Undefined for a fragment, or one cut short. */
  get socket(): { protocol: number; port: number } | undefined {
    const { protocol, body, quote } = this;
    if (!quote) return this.checksumAt ? { protocol, port: body.readUInt16BE(2) } : undefined;
    return this.family === 4
      ? { protocol: quote[Ipv4Field.protocol], port: quote.readUInt16BE(HeaderBytes.ipv4) }
      : { protocol: quote[Ipv6Field.nextHeader], port: quote.readUInt16BE(HeaderBytes.ipv6) };
  }

  /** For a packet whose checksum a virtual link has left unfinished, or that was merged from several. */
  writeChecksum(): void {
    const { protocol, body, checksumAt } = this;
    if (!checksumAt) return;
    body.writeUInt16BE(0, checksumAt);
    const sum = sumOf(body, sumOf(this.addresses, protocol + body.length));
    body.writeUInt16BE(0xffff - sum || 0xffff, checksumAt);
  }

  comeFrom(alias: Address): void {
    const { quote } = this;
    if (quote) setDestination(quote, alias);
    this.source.set(alias.bytes);
  }

  private get checksumAt(): number | undefined {
    const { protocol, body } = this;
    if (this.isFragment) return undefined;
    if (protocol === IpProtocol.tcp && body.length >= HeaderBytes.tcp) return TCP_CHECKSUM;
    return protocol === IpProtocol.udp && body.length >= HeaderBytes.udp ? UDP_CHECKSUM : undefined;
  }

  /** The packet of ours that an ICMP "destination unreachable" is about. */
  private get quote(): Buffer | undefined {
    const { family, protocol, body } = this;
    const isIcmp = protocol === (family === 4 ? IpProtocol.icmp : IpProtocol.icmpv6) && !this.isFragment;
    const least = ICMP_BYTES + (family === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6) + HeaderBytes.udp;
    return isIcmp && body[0] === UNREACHABLE[family] && body.length >= least
      ? body.subarray(ICMP_BYTES)
      : undefined;
  }
}
