// Limits how fast one source address may open TCP connections. Open connections are left alone.
// Each packet thread counts by itself, and sources whose hashes collide share an allowance.
//
//   plugins: [synLimit({ rate: 100, burst: 200 })]
import { randomInt } from 'node:crypto';
import { definePlugin, flowHash, HashFields, schemas, TcpFlag, z } from 'maglev-lb';

const BUCKETS = 1 << 16;
/** A SYN costs 1000, so that each millisecond pays back a whole number: the rate. */
const COST = 1000;

export const synLimit = definePlugin({
  name: 'syn-limit',
  options: z.object({
    /** SYNs a second. */
    rate: schemas.integer(1, 1_000_000),
    /** SYNs that a quiet source may send at once. */
    burst: schemas.integer(1, 1_000_000),
  }),

  forward(pipeline, { rate, burst }) {
    const tooFast = pipeline.dropReason('syn-limit', 'Its source opens connections too fast');
    const debts = new Int32Array(BUCKETS);
    const seenAt = new Int32Array(BUCKETS);
    // A secret seed, so that nobody can pick addresses that share another client's bucket.
    const seed = randomInt(2 ** 30);

    pipeline.hooks.classify.tap('syn-limit', (batch) => {
      const now = pipeline.clock.milliseconds;
      for (let i = 0; i < batch.size; i++) {
        if ((batch.tcpFlags[i] & (TcpFlag.syn | TcpFlag.ack)) !== TcpFlag.syn) continue;
        const bucket = flowHash(batch, i, HashFields.client, seed) & (BUCKETS - 1);
        const elapsed = (now - seenAt[bucket]) >>> 0;
        const debt = Math.max(0, debts[bucket] - elapsed * rate);
        const allowed = debt + COST <= burst * COST;
        debts[bucket] = allowed ? debt + COST : debt;
        seenAt[bucket] = now;
        if (!allowed) batch.drop(i, tooFast);
      }
    });
  },
});
