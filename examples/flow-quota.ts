// Cuts a flow off once it has sent a number of bytes. A flow that is idle for a minute starts afresh.
//
//   plugins: [flowQuota({ bytes: 10_000_000 })]
import { type Batch, definePlugin, Flag, HashTable, NONE, schemas, z } from 'maglev-lb';

const IDLE_SECONDS = 60;
const SWEPT_EACH_TICK = 256;

function readKey(batch: Batch, i: number, key: Int32Array): void {
  key[0] = (batch.family[i] << 8) | batch.protocol[i];
  key[1] = (batch.sourcePort[i] << 16) | batch.destinationPort[i];
  for (let w = 0; w < 4; w++) {
    const isUsed = w === 0 || batch.family[i] === 6;
    key[2 + w] = isUsed ? batch.source[4 * i + w] : 0;
    key[6 + w] = isUsed ? batch.destination[4 * i + w] : 0;
  }
}

export const flowQuota = definePlugin({
  name: 'flow-quota',
  options: z.object({ bytes: schemas.integer(1, 2 ** 40), flows: schemas.integer(1, 2 ** 24).default(4096) }),

  forward({ clock, hooks, dropReason, labelledCounter }, { bytes, flows }) {
    const overQuota = dropReason('over-quota', 'Its flow has sent too much');
    const lookups = labelledCounter('lookups', ['result'], 'Packets, by what the table held');
    const [known, added, full] = ['known', 'added', 'full'].map((result) => lookups.with({ result }));
    const table = new HashTable({ capacity: flows, keyWords: 10 });
    const key = new Int32Array(table.keyWords);
    const sent = new Float64Array(flows);
    const seenAt = new Int32Array(flows);

    hooks.classify.tap('flow-quota', (batch) => {
      for (let i = 0; i < batch.size; i++) {
        const isTrial = (batch.flags[i] & Flag.trial) !== 0;
        // A stray packet is a health check, an ICMP error, or away from the thread that knows its flow.
        if ((batch.flags[i] & (Flag.stray | Flag.portless)) !== 0 && !isTrial) continue;
        readKey(batch, i, key);
        const found = table.find(key, 0);
        if (found !== NONE && sent[found] >= bytes) batch.drop(i, overQuota);
        // A trial gets the answer that a real packet would, and leaves the table as it was.
        if (isTrial) continue;
        const entry = found === NONE ? table.add(key, 0) : found;
        (found !== NONE ? known : entry !== NONE ? added : full).add(1);
        if (entry === NONE) continue;
        sent[entry] = (found === NONE ? 0 : sent[entry]) + batch.ipLength[i];
        seenAt[entry] = clock.seconds;
      }
    });

    let next = 0;
    hooks.tick.tap('flow-quota', () => {
      for (let n = 0; n < SWEPT_EACH_TICK; n++, next = (next + 1) % flows)
        if (clock.seconds - seenAt[next] >= IDLE_SECONDS) table.remove(next);
    });
  },
});
