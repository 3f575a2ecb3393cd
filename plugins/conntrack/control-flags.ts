// What a packet says of its connection's start and end, as TCP's flags. SCTP says the same with chunks.
import { type Batch, Flag, HeaderBytes, IpProtocol, TcpFlag } from 'maglev-lb';

/** Types, from RFC 9260 section 3.2. */
enum Chunk {
  data = 0,
  init = 1,
  abort = 6,
  shutdown = 7,
  shutdownAck = 8,
  shutdownComplete = 14,
}

const CHUNK_HEADER_BYTES = 4;
const CHUNK_LENGTH = 2;
/** Bounds the work for one packet. A real one has only a few chunks before its data. */
const MOST_CHUNKS = 16;

/** An INIT travels alone, but an ABORT or a SHUTDOWN may follow other control chunks. Data comes last. */
function flagsOfChunks(view: DataView, first: number, end: number): number {
  let found = 0;
  for (let at = first, count = 0; end - at >= CHUNK_HEADER_BYTES && count < MOST_CHUNKS; count++) {
    const type = view.getUint8(at);
    if (type === Chunk.init && count === 0) return TcpFlag.syn;
    if (type === Chunk.abort) return TcpFlag.rst;
    // The client sends a SHUTDOWN ACK when it was the server that began to close.
    if (type === Chunk.shutdown || type === Chunk.shutdownAck || type === Chunk.shutdownComplete)
      found = TcpFlag.fin;
    const length = view.getUint16(at + CHUNK_LENGTH);
    if (type === Chunk.data || length < CHUNK_HEADER_BYTES) break;
    at += (length + 3) & ~3;
  }
  return found;
}

/** Gives a function from a packet's index to bits of `TcpFlag`. */
export function controlFlagsIn(batch: Batch): (i: number) => number {
  const { view, protocol, tcpFlags, flags, network, transport, ipLength } = batch;
  return (i) => {
    if (protocol[i] !== IpProtocol.sctp) return tcpFlags[i];
    // A later fragment, or an ICMP error, stands for its flow and has no SCTP header.
    if ((flags[i] & (Flag.portless | Flag.laterFragment)) !== 0) return 0;
    return flagsOfChunks(view, transport[i] + HeaderBytes.sctp, network[i] + ipLength[i]);
  };
}
