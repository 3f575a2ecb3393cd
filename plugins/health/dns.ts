// The dns check: one question over UDP (RFC 1035, section 4.1).
import { randomInt } from 'node:crypto';
import { schemas, z } from 'maglev-lb';
import { defineCheckType } from './check-type.ts';
import { ask } from './udp.ts';

const RECORDS = { A: 1, NS: 2, CNAME: 5, SOA: 6, PTR: 12, MX: 15, TXT: 16, AAAA: 28, SRV: 33 };
/** Each at the index of its number. */
const RCODES = ['NOERROR', 'FORMERR', 'SERVFAIL', 'NXDOMAIN', 'NOTIMP', 'REFUSED'] as const;

enum Header {
  flags = 2,
  questions = 4,
  answers = 6,
  bytes = 12,
}
const IS_RESPONSE = 0x8000;
const RECURSION_DESIRED = 0x0100;
const RCODE_MASK = 0xf;
const CLASS_IN = 1;
/** After the name: type and class in a question, and also the TTL and the data's length in a record. */
const QUESTION_TAIL = 4;
const RECORD_TAIL = 10;
const POINTER = 0xc0;

function questionFor(name: string, type: number): Buffer {
  const header = Buffer.alloc(Header.bytes);
  header.writeUInt16BE(randomInt(0x10000));
  header.writeUInt16BE(RECURSION_DESIRED, Header.flags);
  header.writeUInt16BE(1, Header.questions);
  const labels = name.split('.').filter(Boolean);
  const encoded = labels.flatMap((label) => [label.length, ...Buffer.from(label)]);
  return Buffer.from([...header, ...encoded, 0, 0, type, 0, CLASS_IN]);
}

/** Where a name ends. A pointer ends one, so none is followed. */
function skipName(message: Buffer, start: number): number {
  let at = start;
  while (message[at] > 0 && message[at] < POINTER) at += 1 + message[at];
  return at + (message[at] === 0 ? 1 : 2);
}

/** The data of each answer of this type, as far as the message is whole. */
function* answersIn(message: Buffer, type: number): Generator<Buffer> {
  let at: number = Header.bytes;
  for (let left = message.readUInt16BE(Header.questions); left > 0; left--)
    at = skipName(message, at) + QUESTION_TAIL;
  for (let left = message.readUInt16BE(Header.answers); left > 0; left--) {
    const data = skipName(message, at) + RECORD_TAIL;
    if (data > message.length) return;
    at = data + message.readUInt16BE(data - 2);
    if (message.readUInt16BE(data - RECORD_TAIL) === type) yield message.subarray(data, at);
  }
}

export const dns = defineCheckType({
  name: 'dns',
  options: z
    .strictObject({
      name: z
        .string()
        .trim()
        .regex(
          /^\.$|^(?=.{1,253}\.?$)([\w-]{1,63}\.)*[\w-]{1,63}\.?$/,
          'must be a name such as "example.com"',
        ),
      /** The default is AAAA if `expect` is an IPv6 address, and otherwise A. */
      record: schemas.oneOf(Object.keys(RECORDS) as (keyof typeof RECORDS)[]).optional(),
      rcode: schemas.oneOrMany(schemas.oneOf(RCODES)).default(['NOERROR']),
      /** An address that must be among the answers. */
      expect: schemas.address.optional(),
    })
    .refine(({ record, expect }) => !record || !expect || record === (expect.family === 4 ? 'A' : 'AAAA'), {
      path: ['expect'],
      error: 'no answer of this record type holds such an address. Remove the key record',
    }),
  defaultPort: 53,
  canTunnel: true,
  async run(target, { name, record, rcode, expect }) {
    const type = RECORDS[record ?? (expect?.family === 6 ? 'AAAA' : 'A')];
    const question = questionFor(name, type);
    const reply = await ask(target, question);
    const flags = reply.length < Header.bytes ? 0 : reply.readUInt16BE(Header.flags);
    if ((flags & IS_RESPONSE) === 0 || reply.readUInt16BE() !== question.readUInt16BE())
      throw new Error('the reply is not a DNS answer to the question');
    const code = RCODES[flags & RCODE_MASK];
    if (!rcode.includes(code)) throw new Error(`rcode ${code ?? flags & RCODE_MASK}`);
    if (expect && ![...answersIn(reply, type)].some((data) => data.equals(expect.bytes)))
      throw new Error(`no answer holds ${expect.text}`);
  },
});
