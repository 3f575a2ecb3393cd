import type { PacketBatch } from './batch.ts';
import { NONE } from './constants.ts';
import type { ThreadMemory } from './thread-memory.ts';

/** The core's last tap: counts the packets and bytes that go to each VIP's backends. */
export function createTrafficCount(
  batch: PacketBatch,
  { vipTraffic, backendTraffic }: ThreadMemory,
): () => void {
  const { vip, backend, ipLength } = batch;
  return () => {
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      const bytes = ipLength[i];
      if (backend[i] === NONE) continue;
      backendTraffic[2 * backend[i]] += 1;
      backendTraffic[2 * backend[i] + 1] += bytes;
      if (vip[i] === NONE) continue;
      vipTraffic[2 * vip[i]] += 1;
      vipTraffic[2 * vip[i] + 1] += bytes;
    }
  };
}
