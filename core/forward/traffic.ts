import type { PacketBatch } from './batch.ts';
import { NONE } from './constants.ts';
import type { ThreadMemory } from './thread-memory.ts';

/** The core's last tap: counts the packets and bytes that go to each VIP's backends. */
export function createTrafficCount(
  batch: PacketBatch,
  { vipTraffic, backendTraffic }: ThreadMemory,
): () => void {
  const { vip, backend, ipLength } = batch;

  function add(traffic: Float64Array, id: number, packets: number, bytes: number): void {
    if (id === NONE) return;
    traffic[id << 1] += packets;
    traffic[(id << 1) | 1] += bytes;
  }

  return () => {
    if (batch.isTest) return;
    const { size } = batch;
    // Packets of one VIP tend to come in runs, and adding each to memory would wait for the one before.
    let runVip = NONE;
    let packets = 0;
    let bytes = 0;
    for (let i = 0; i < size; i++) {
      if (backend[i] === NONE) continue;
      const length = ipLength[i];
      add(backendTraffic, backend[i], 1, length);
      if (vip[i] !== runVip) {
        add(vipTraffic, runVip, packets, bytes);
        runVip = vip[i];
        packets = 0;
        bytes = 0;
      }
      packets = (packets + 1) | 0;
      bytes = (bytes + length) | 0;
    }
    add(vipTraffic, runVip, packets, bytes);
  };
}
