// The packet thread's part in checking peers: it sends our probes, returns theirs, and notes the answers.
import { EtherType, Flag, HeaderBytes, IpProtocol, NONE, type Pipeline } from 'maglev-lb';
import { Magic, Note } from './probe.ts';
import { Board, Posted, recordAnswer } from './probe-board.ts';

export interface Probing {
  readonly board: Int32Array;
  /** The backend id of each other balancer, dead or alive, by its `Note.asker`. */
  readonly askers: ReadonlyMap<number, number>;
}

export interface ProbeStage {
  /** Sends what the controller has posted. Call it at a tick. */
  send(board: Int32Array): void;
  /** Returns false if fragment `i` is not a probe. */
  take(i: number, probing: Probing): boolean;
}

export function createProbeStage(pipeline: Pipeline): ProbeStage {
  const { batch } = pipeline;
  const { bytes, view, offset, network, transport, ipLength, flags, backend } = batch;
  const spent = pipeline.dropReason(
    'peer-probe',
    "A check of a fragment peer came back. It is no client's packet",
  );

  function emit(board: Int32Array, at: number): boolean {
    const length = board[at + Posted.length];
    const i = batch.emit(HeaderBytes.ethernet + length);
    if (i === NONE) return false;
    const ip = offset[i] + HeaderBytes.ethernet;
    bytes.fill(0, offset[i], ip);
    // Every probe is of whole words.
    for (let w = 0; w < length / 4; w++) view.setInt32(ip + 4 * w, board[at + Posted.packet + w], true);
    const type = bytes[ip] >> 4 === 4 ? EtherType.ipv4 : EtherType.ipv6;
    view.setUint16(ip - 2, type);
    if (!pipeline.parse(i)) return true;
    backend[i] = board[at + Posted.backend];
    batch.flag(i, Flag.toBalancer);
    const gre = pipeline.wrap(i, IpProtocol.gre);
    if (gre === NONE) return true;
    view.setInt32(gre, type);
    batch.send(i);
    return true;
  }

  function send(board: Int32Array): void {
    let unsent = Atomics.load(board, Board.unsent);
    if (unsent === 0) return;
    while (unsent > 0 && emit(board, Board.probes + (unsent - 1) * Posted.words)) unsent--;
    Atomics.store(board, Board.unsent, unsent);
  }

  function take(i: number, { board, askers }: Probing): boolean {
    const at = transport[i];
    if (network[i] + ipLength[i] - at !== Note.bytes || (flags[i] & Flag.laterFragment) === 0) return false;
    if (view.getInt32(at + Note.magic) !== Magic.high || view.getInt32(at + Note.magic + 4) !== Magic.low)
      return false;
    const isBack = (flags[i] & Flag.redirected) !== 0;
    if (isBack) recordAnswer(board, view, at);
    // Whatever we think of the asker, or two balancers that had lost each other would never meet again.
    else backend[i] = askers.get(view.getInt32(at + Note.asker)) ?? NONE;
    if (backend[i] === NONE) {
      batch.drop(i, spent);
      return true;
    }
    view.setInt32(at + Note.refusal, 1 - board[Board.isWilling]);
    flags[i] &= ~Flag.unmatched;
    batch.flag(i, Flag.redirected | Flag.toBalancer);
    return true;
  }

  return { send, take };
}
