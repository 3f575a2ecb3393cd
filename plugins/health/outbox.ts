// A ring in shared memory that takes the packets of checks from the controller to the first packet thread.
import { defineKey, EtherType, Flag, HeaderBytes, NONE, type Pipeline, Stage } from 'maglev-lb';

/** The counts of packets are a cache line apart. */
enum Ring {
  written = 0,
  read = 16,
  slots = 32,
}
const SLOTS = 2048;

enum Slot {
  way = 0,
  backend = 1,
  length = 2,
  packet = 3,
  words = 384,
}
const LONGEST_PACKET = 4 * (Slot.words - Slot.packet);

export const OUTBOX_WORDS = Ring.slots + SLOTS * Slot.words;

interface Outbox {
  readonly ring: Int32Array;
  /** By the number of a tunnel. A reload can change a VIP's id while a check's packets are on their way. */
  readonly vipIds: ReadonlyMap<number, number>;
}
/** Unset until a check goes through a tunnel. */
export const outbox = defineKey<Outbox>('health.outbox');

function slotAt(count: number): number {
  return Ring.slots + (count & (SLOTS - 1)) * Slot.words;
}

/** Queues an IP packet for a backend, to go in a VIP's tunnel. Returns false if there is no room. */
export function post(ring: Int32Array, way: number, backend: number, packet: Uint8Array): boolean {
  const written = ring[Ring.written];
  if (((written - Atomics.load(ring, Ring.read)) | 0) === SLOTS || packet.length > LONGEST_PACKET)
    return false;
  const slot = slotAt(written);
  ring.set([way, backend, packet.length], slot);
  new Uint8Array(ring.buffer).set(packet, ring.byteOffset + 4 * (slot + Slot.packet));
  Atomics.store(ring, Ring.written, written + 1);
  return true;
}

/** The packet thread's half. The packets take the same encap taps as a client's. */
export function sendPosted(pipeline: Pipeline): void {
  if (pipeline.thread !== 0) return;
  const { batch } = pipeline;
  const { bytes, view, offset, vip, backend } = batch;
  const sent = pipeline.counter('tunnel-packets', 'Packets of checks that go through a tunnel');
  /** The VIP's id plus 1, so that it is 0 for every other packet. */
  const postedVip = pipeline.column();
  const postedBackend = pipeline.column();
  let ring: Int32Array | undefined;
  let ringBytes: Uint8Array;
  let vipIds: Outbox['vipIds'];
  let hasEmitted = false;

  pipeline.hooks.generation.tap('health', (generation) => {
    const current = generation.get(outbox);
    ring = current?.ring;
    if (!current) return;
    vipIds = current.vipIds;
    ringBytes = new Uint8Array(current.ring.buffer, current.ring.byteOffset, current.ring.byteLength);
  });

  function emit(words: Int32Array, slot: number): boolean {
    const vipId = vipIds.get(words[slot + Slot.way]);
    if (vipId === undefined) return true;
    const length = words[slot + Slot.length];
    const i = batch.emit(HeaderBytes.ethernet + length);
    if (i === NONE) return false;
    const from = 4 * (slot + Slot.packet);
    const to = offset[i] + HeaderBytes.ethernet;
    bytes.fill(0, offset[i], to);
    view.setUint16(to - 2, ringBytes[from] >> 4 === 4 ? EtherType.ipv4 : EtherType.ipv6);
    for (let b = 0; b < length; b++) bytes[to + b] = ringBytes[from + b];
    postedVip[i] = vipId + 1;
    postedBackend[i] = words[slot + Slot.backend];
    hasEmitted = true;
    sent.add(1);
    return true;
  }

  pipeline.hooks.tick.tap('health', () => {
    if (ring === undefined) return;
    const written = Atomics.load(ring, Ring.written);
    let read = ring[Ring.read];
    while (read !== written && emit(ring, slotAt(read))) read = (read + 1) | 0;
    Atomics.store(ring, Ring.read, read);
  });

  pipeline.hooks.rx.tap({ name: 'health', stage: Stage.parse + 1 }, () => {
    if (!hasEmitted) return;
    hasEmitted = false;
    for (let i = 0; i < batch.size; i++) {
      if (postedVip[i] === 0) continue;
      vip[i] = postedVip[i] - 1;
      backend[i] = postedBackend[i];
      // So it stays on this thread, and makes no flow entry.
      batch.flag(i, Flag.handedOver | Flag.stray);
    }
  });
}
