// A step is the body of a message from a switch. It is read as each kind of reply in turn.
import assert from 'node:assert/strict';
import { cutsOf, type Target } from '../../../../dev/fuzz/target.ts';
import { describeError, Field, field, readPorts, readRules, Type, uint } from '../../ovs/openflow.ts';

const MULTIPART = 8;
const fields = Buffer.concat([field(Field.etherType, 0x0800), field(Field.metadata, 1, 255)]);
const rule = Buffer.concat(
  [uint(2, 88), Buffer.alloc(46), uint(2, 1), uint(2, 4 + fields.length), fields],
  88,
);
const port = Buffer.concat([uint(4, 1), uint(2, 40), Buffer.alloc(10), Buffer.from('maglev-gre')], 40);

function repair(body: Buffer): void {
  if (body.length >= MULTIPART + 2) body.writeUInt16BE(body.length - MULTIPART, MULTIPART);
}

export const target: Target = {
  seeds: [[rule, rule], [port, port], []].map((records) => [
    Buffer.concat([Buffer.alloc(MULTIPART), ...records]),
  ]),
  fixed: cutsOf(Buffer.concat([Buffer.alloc(MULTIPART), rule]), repair).map((cut) => [cut]),
  longest: 2048,
  repair,
  run(input) {
    const replies = input.map((body) => ({ type: Type.multipartReply, body }));
    for (const read of [readPorts, readRules]) {
      try {
        read(replies);
      } catch (error) {
        assert.equal((error as Error).message, 'it sent a malformed reply');
      }
    }
    for (const body of input) describeError({ type: Type.error, body });
  },
};
