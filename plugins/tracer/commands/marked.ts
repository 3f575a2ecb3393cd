// Builds the packets that `maglev trace` sends.
import { randomInt } from 'node:crypto';
import { type CommandContext, HeaderBytes } from 'maglev-lb';
import { type FiveTuple, plainFiveTuple } from '../../inspect/index.ts';
import { type Mark, MarkedLength, MarkField, writeMark } from '../wire.ts';

export interface Marking {
  readonly mark: Omit<Mark, 'piece'>;
  readonly key?: string;
  /** Sends the datagram as two fragments. */
  readonly fragments?: boolean;
  /** TCP: opens a connection, where the default is a packet in the middle of one. */
  readonly syn?: boolean;
}

const CHECKSUM_AT = { tcp: 16, udp: 6, sctp: 8 };
/** What a fragment of either family carries. */
const PIECE_BYTES = MarkedLength.ipv4 - HeaderBytes.ipv4;
/** As a QUIC header it names no server, so the packet goes by its 5-tuple. */
const FILLER = 0xff;

/**
 * Ethernet frames. The transport checksum is wrong on purpose: balancers do not check it, and the backend's
 * kernel then throws the packet away, so that no socket sees it and nothing answers.
 */
export function buildMarked(
  flow: FiveTuple,
  { mark, key, fragments, syn }: Marking,
  packets: CommandContext['packets'],
): Buffer[] {
  const { protocol, ...ends } = plainFiveTuple(flow);
  const isIpv4 = flow.to.family === 4;
  const [ipBytes, markedLength] = isIpv4
    ? [HeaderBytes.ipv4, MarkedLength.ipv4]
    : [HeaderBytes.ipv6, MarkedLength.ipv6];
  const transportBytes = { tcp: HeaderBytes.tcp, udp: HeaderBytes.udp, sctp: HeaderBytes.sctp }[protocol];
  const pieceBytes = fragments ? PIECE_BYTES : markedLength - ipBytes;
  const pieces = Array.from({ length: fragments ? 2 : 1 }, (_, piece) => [
    Buffer.alloc(pieceBytes - MarkField.bytes, FILLER),
    writeMark({ ...mark, piece }, key),
  ]);
  const payload = Buffer.concat(pieces.flat()).subarray(transportBytes);
  // The kernel would replace an id of 0 with another in each fragment.
  const id = randomInt(1, isIpv4 ? 2 ** 16 : 2 ** 31);
  const options = { ...ends, payload, flags: syn ? 'S' : 'A', ...(isIpv4 && { id }) };
  const frame = packets[protocol](options);
  const at = HeaderBytes.ethernet + ipBytes + CHECKSUM_AT[protocol];
  // In UDP, 0 would mean that there is no checksum to be wrong.
  frame.writeUInt16BE(frame.readUInt16BE(at) ^ 0x5555 || 1, at);
  return packets.fragment(frame, markedLength, { id });
}
