// Fragments an IPv4 packet as a router would (RFC 791, section 3.2).
import { Flag, FragmentBits, HeaderBytes, Ipv4Field, NONE, type Pipeline } from 'maglev-lb';
import { writeBlankEthernet, writeIpv4Checksum } from './message.ts';

enum Option {
  end = 0,
  noOperation = 1,
  /** The bit of a type that asks for the option in every fragment. */
  copied = 0x80,
}
const LONGEST_HEADER = 60;
const LONGEST_DATAGRAM = 0xffff;
/** Offsets count in units of this many bytes. */
const UNIT = 8;

/** Returns a function that cuts packet `i` down to `mtu`, and emits the rest in pieces that go where it goes. */
export function createSplit(pipeline: Pipeline): (i: number, mtu: number) => void {
  const { batch } = pipeline;
  const { bytes, view, offset, length, network, ipLength, flags, vip, backend, tunnelBytes } = batch;
  const split = pipeline.counter('split', 'IPv4 packets that were cut into pieces that fit');
  const noBuffer = pipeline.dropReason('no-buffer', 'No room for all the pieces of a packet');
  const badHeader = pipeline.dropReason('bad-ip-header');
  const tooBig = pipeline.dropReason('too-big');
  const laterHeader = new Uint8Array(LONGEST_HEADER);

  /** Fills `laterHeader`, and returns its length, or `NONE` for an option of impossible length. */
  function readHeader(ip: number, headerBytes: number): number {
    let filled = 0;
    for (; filled < HeaderBytes.ipv4; filled++) laterHeader[filled] = bytes[ip + filled];
    const end = ip + headerBytes;
    for (let at = ip + HeaderBytes.ipv4, size = 1; at < end && bytes[at] !== Option.end; at += size) {
      size = 1;
      if (bytes[at] === Option.noOperation) continue;
      size = bytes[at + 1];
      if (size < 2 || at + size > end) return NONE;
      if ((bytes[at] & Option.copied) === 0) continue;
      for (let b = 0; b < size; b++) laterHeader[filled++] = bytes[at + b];
    }
    while (filled % 4 !== 0) laterHeader[filled++] = Option.end;
    laterHeader[0] = 0x40 | (filled >> 2);
    return filled;
  }

  function finishHeader(ip: number, headerBytes: number, dataBytes: number, field: number): void {
    view.setUint16(ip + Ipv4Field.length, headerBytes + dataBytes);
    view.setUint16(ip + Ipv4Field.fragment, field);
    writeIpv4Checksum(view, ip, headerBytes);
  }

  function emitPiece(
    i: number,
    headerBytes: number,
    data: number,
    dataBytes: number,
    field: number,
  ): boolean {
    const piece = batch.emit(HeaderBytes.ethernet + headerBytes + dataBytes);
    if (piece === NONE) return false;
    const ip = offset[piece] + HeaderBytes.ethernet;
    writeBlankEthernet(batch, offset[piece], 4);
    for (let b = 0; b < headerBytes; b++) bytes[ip + b] = laterHeader[b];
    bytes.copyWithin(ip + headerBytes, data, data + dataBytes);
    finishHeader(ip, headerBytes, dataBytes, field);
    pipeline.parse(piece);
    batch.flag(piece, flags[i]);
    vip[piece] = vip[i];
    backend[piece] = backend[i];
    tunnelBytes[piece] = tunnelBytes[i];
    return true;
  }

  return (i, mtu) => {
    const ip = network[i];
    const headerBytes = (bytes[ip] & 15) * 4;
    const dataBytes = ipLength[i] - headerBytes;
    const field = view.getUint16(ip + Ipv4Field.fragment);
    const laterBytes = readHeader(ip, headerBytes);
    if (laterBytes === NONE || UNIT * (field & FragmentBits.ipv4Offset) + ipLength[i] > LONGEST_DATAGRAM) {
      batch.drop(i, badHeader);
      return;
    }
    const kept = (mtu - headerBytes) & -UNIT;
    if (kept < UNIT) {
      batch.drop(i, tooBig);
      return;
    }

    const firstPiece = batch.size;
    const step = (mtu - laterBytes) & -UNIT;
    for (let done = kept; done < dataBytes; ) {
      const isLast = laterBytes + dataBytes - done <= mtu;
      const size = isLast ? dataBytes - done : step;
      // The last piece keeps the packet's own "more" bit.
      const pieceField = (field + (done >> 3)) | (isLast ? 0 : FragmentBits.ipv4More);
      if (!emitPiece(i, laterBytes, ip + headerBytes + done, size, pieceField)) {
        for (let piece = firstPiece; piece < batch.size; piece++) batch.drop(piece, noBuffer);
        batch.drop(i, noBuffer);
        return;
      }
      done += size;
    }
    finishHeader(ip, headerBytes, kept, field | FragmentBits.ipv4More);
    ipLength[i] = headerBytes + kept;
    length[i] = ip + ipLength[i] - offset[i];
    batch.flag(i, Flag.fragment);
    split.add(1);
  };
}
