// A balancer splits an IPv4 packet that is too big for the tunnel to a fallback, whether or not its VIP takes
// fragments. The pieces come in order through one tunnel, so a note of the first one's ports places the rest.
import { Flag, Ipv4Field, NONE, type Pipeline, Stage } from '../../core/index.ts';
import { type Matcher, matcherOf, serviceOf } from '../vip-match/index.ts';

enum Note {
  source = 0,
  destination = 1,
  idAndProtocol = 2,
  ports = 3,
  words = 4,
}
const NOTE_BITS = 12;
const PIECE = Flag.crossed | Flag.fragment;

export function matchPieces(pipeline: Pipeline): void {
  const { batch } = pipeline;
  const { view, network, family, protocol, source, destination, sourcePort, destinationPort } = batch;
  const { flags, vip, backend } = batch;
  const notes = new Int32Array(Note.words << NOTE_BITS);
  let matcher: Matcher | undefined;
  pipeline.hooks.generation.tap('tunnels-pieces', (generation) => {
    matcher = matcherOf(generation);
  });

  /** Notes a first piece's ports, or gives them to a later one. Returns false if its first is not known. */
  function sharePorts(i: number): boolean {
    const from = source[4 * i];
    const to = destination[4 * i];
    const id = (view.getUint16(network[i] + Ipv4Field.id) << 8) | protocol[i];
    const hash = Math.imul(Math.imul(from, 0x85ebca6b | 0) ^ to ^ id, 0x9e3779b1 | 0);
    const n = (hash >>> (32 - NOTE_BITS)) * Note.words;
    if ((flags[i] & Flag.laterFragment) === 0) {
      notes[n + Note.source] = from;
      notes[n + Note.destination] = to;
      notes[n + Note.idAndProtocol] = id;
      notes[n + Note.ports] = (sourcePort[i] << 16) | destinationPort[i];
      return true;
    }
    const isSame = notes[n + Note.source] === from && notes[n + Note.destination] === to;
    if (!isSame || notes[n + Note.idAndProtocol] !== id) return false;
    sourcePort[i] = notes[n + Note.ports] >>> 16;
    destinationPort[i] = notes[n + Note.ports] & 0xffff;
    return true;
  }

  function isPiece(i: number): boolean {
    return (flags[i] & PIECE) === PIECE && family[i] === 4;
  }

  // With the same ports, the pieces are steered to the same thread.
  if (pipeline.threads > 1) {
    pipeline.hooks.rx.tap({ name: 'tunnels-piece-ports', stage: Stage.steer - 5 }, () => {
      if (!batch.any(Flag.crossed) || !batch.any(Flag.fragment)) return;
      const { size } = batch;
      for (let i = 0; i < size; i++) if (isPiece(i)) sharePorts(i);
    });
  }

  // After `fragments`, which takes those of the VIPs that opt in.
  pipeline.hooks.classify.tap({ name: 'tunnels-pieces', stage: Stage.admit - 5 }, () => {
    if (!batch.any(Flag.crossed) || !batch.any(Flag.fragment) || matcher === undefined) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if (!isPiece(i) || (flags[i] & Flag.unmatched) === 0) continue;
      if (vip[i] !== NONE || backend[i] !== NONE || !sharePorts(i)) continue;
      const found = matcher.match(4, destination, 4 * i, serviceOf(protocol[i], destinationPort[i]));
      if (found < 0) continue;
      vip[i] = found;
      batch.flag(i, Flag.stray);
    }
  });
}
