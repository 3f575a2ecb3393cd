// A step is a mark, or a report that `maglev trace` then puts in order with the others and prints.
import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { pick } from '../../../../dev/fuzz/mutate.ts';
import type { Target } from '../../../../dev/fuzz/target.ts';
import { parseAddress } from '../../../../runtime/api.ts';
import { JOURNEY_OUTCOMES } from '../../../inspect/index.ts';
import { describePath, pathOf } from '../../commands/path.ts';
import { type Hop, MarkField, parseMark, parseReport, writeMark, writeReport } from '../../wire.ts';

const KEY = 'a key that is long enough';
const SIGNATURE_BYTES = 32;
const id = 'ab'.repeat(16);

function signatureOf(message: Buffer): Buffer {
  return createHmac('sha256', KEY).update(message.subarray(0, -SIGNATURE_BYTES)).digest();
}

function isReport(bytes: Buffer): boolean {
  return bytes.toString('latin1', 0, 8) === 'MAGLEVRE';
}

function assertSigned(message: Buffer): void {
  assert.ok(signatureOf(message).equals(message.subarray(-SIGNATURE_BYTES)), 'a forgery was believed');
}

const tap = { plugin: 'maglev', hook: 'select', name: 'maglev' };
const hops = JOURNEY_OUTCOMES.map(
  (outcome, i): Hop => ({
    id,
    piece: 0,
    balancer: `lb${i % 2}`,
    addresses: [`192.0.2.${i % 2}`],
    thread: i,
    outcome,
    ...pick([{ tunnelFrom: `192.0.2.${1 - (i % 2)}` }, { fromThread: true }, { shard: 'a', waited: true }]),
    ...(outcome === 'dropped' ? { drop: { reason: 'why', help: 'Text' }, endedBy: tap } : {}),
    ...(i < 3
      ? { vip: 'www', matchedBy: tap, backend: { name: 'b', address: '10.0.0.1' }, chosenBy: tap }
      : {}),
  }),
);
// Text that a terminal would obey, for mutation to move about.
hops.push({ ...hops[0], vip: '\u001b[2J\n\u009b\r', addresses: [] });
const marks = ['192.0.2.100', '2001:db8::1'].map((text) => ({
  id,
  piece: 1,
  receiver: parseAddress(text),
  port: 9,
}));

export const target: Target = {
  seeds: [
    ...marks.flatMap((mark) => [[writeMark(mark, KEY)], [writeMark(mark, undefined)]]),
    ...hops.map((hop, i) => [hop, hops[(i + 1) % hops.length]].map((each) => writeReport(each, KEY))),
  ],
  longest: 4096,
  repair(bytes) {
    const message = isReport(bytes) ? bytes : bytes.subarray(-MarkField.bytes);
    if (message.length >= SIGNATURE_BYTES)
      signatureOf(message).copy(message, message.length - SIGNATURE_BYTES);
  },
  run(input) {
    const believed: Hop[] = [];
    for (const bytes of input) {
      for (const key of [KEY, undefined]) {
        const [mark, hop] = [parseMark(bytes, key), parseReport(bytes, key)];
        if (typeof mark !== 'string') {
          if (key) assertSigned(bytes.subarray(-MarkField.bytes));
          assert.deepEqual(
            parseMark(writeMark(mark, key), key),
            mark,
            'a mark changes when it is written again',
          );
        }
        if (typeof hop === 'string') continue;
        if (key) assertSigned(bytes);
        else believed.push(hop);
      }
    }
    const path = pathOf(believed);
    assert.equal(new Set(path.hops).size, believed.length, 'a report was lost');
    assert.doesNotMatch(
      describePath(path),
      /[^\P{Cc}\n]/u,
      'a report reached the terminal with a control code',
    );
  },
};
