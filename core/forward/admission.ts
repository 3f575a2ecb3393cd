import type { PacketBatch } from './batch.ts';
import { Flag, NONE } from './constants.ts';
import type { Counters } from './counters.ts';

/** The core's tap at `Stage.admit`: drops the unmatched packets that no plugin has given a VIP or a backend. */
export function createAdmission(batch: PacketBatch, counters: Counters): () => void {
  const { flags, vip, backend } = batch;
  const noService = counters.dropReason(
    'core',
    'no-service',
    "A VIP's address, with another port or protocol",
  );
  const fragment = counters.dropReason('core', 'fragment', 'A fragment, to a VIP that takes none');

  return () => {
    if (!batch.any(Flag.unmatched)) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if ((flags[i] & Flag.unmatched) === 0 || vip[i] !== NONE || backend[i] !== NONE) continue;
      batch.drop(i, (flags[i] & Flag.fragment) === 0 ? noService : fragment);
    }
  };
}
