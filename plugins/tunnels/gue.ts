// Generic UDP Encapsulation, variant 0 with no options (draft-ietf-intarea-gue).
import {
  type Batch,
  EtherType,
  Flag,
  flowHash,
  HashFields,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  onesSum,
} from 'maglev-lb';

/** The UDP and GUE headers. */
export const GUE_BYTES = 12;
/** Source ports are from here up. */
const EPHEMERAL_PORTS = 0xc000;
const UDP_LENGTH = 4;
const UDP_CHECKSUM = 6;

/** The protocol number that announces an IP packet of this family. */
export function protocolFor(family: number): number {
  return family === 4 ? IpProtocol.ipv4 : IpProtocol.ipv6;
}

/** Fills the gap that `pipeline.wrap` has left at `at`. */
export function writeGue(batch: Batch, i: number, at: number, port: number, seed: number): void {
  const { view } = batch;
  // Only the first fragment has ports, and a datagram should reach one queue of the backend.
  const fields = (batch.flags[i] & Flag.fragment) === 0 ? HashFields.fiveTuple : HashFields.threeTuple;
  const udpLength = GUE_BYTES + batch.ipLength[i];
  view.setInt32(at, ((EPHEMERAL_PORTS | flowHash(batch, i, fields, seed)) << 16) | port);
  view.setInt32(at + UDP_LENGTH, udpLength << 16);
  view.setInt32(at + HeaderBytes.udp, protocolFor(batch.family[i]) << 16);

  const outer = batch.offset[i] + HeaderBytes.ethernet;
  if (view.getUint16(outer - 2) === EtherType.ipv4) return;
  // The pseudo-header's addresses lie just before the UDP header, so one run covers both.
  const addresses = outer + Ipv6Field.source;
  const sum = onesSum(view, addresses, at + udpLength - addresses, IpProtocol.udp + udpLength);
  // Zero would mean "no checksum", which IPv6 refuses (RFC 8200, section 8.1).
  view.setUint16(at + UDP_CHECKSUM, sum === 0xffff ? sum : ~sum);
}

/** Whether the packet is one that `writeGue` made, here or on another balancer with any port. */
export function isGue(batch: Batch, i: number): boolean {
  if (batch.protocol[i] !== IpProtocol.udp || (batch.flags[i] & Flag.portless) !== 0) return false;
  const { view } = batch;
  const udp = batch.transport[i];
  const inner = udp + GUE_BYTES;
  if (batch.network[i] + batch.ipLength[i] - inner < HeaderBytes.ipv4) return false;
  const family = batch.bytes[inner] >> 4;
  if ((family !== 4 && family !== 6) || view.getInt32(udp + HeaderBytes.udp) !== protocolFor(family) << 16)
    return false;
  const innerLength =
    family === 4
      ? view.getUint16(inner + Ipv4Field.length)
      : HeaderBytes.ipv6 + view.getUint16(inner + Ipv6Field.length);
  return view.getUint16(udp + UDP_LENGTH) === GUE_BYTES + innerLength;
}
