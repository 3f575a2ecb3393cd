// A step is the reply to a dns check.
import assert from 'node:assert/strict';
import type { Socket } from 'node:dgram';
import { EventEmitter } from 'node:events';
import type { CheckTarget } from '../../../plugins/health/check-type.ts';
import { dns } from '../../../plugins/health/dns.ts';
import type { Target } from '../target.ts';

const options = dns.options.parse({ name: 'a.example', expect: '192.0.2.1' });
const QUESTION = '0161076578616d706c650000010001';
const ALIAS = 'c00c000500010000003c00040162c00e';
const ADDRESS = '016200000100010000003c0004c0000201';

/** Stands in for a socket. It puts the question's id in the reply, unless the reply's own is odd. */
function answering(reply: Buffer): CheckTarget {
  const socket = new EventEmitter();
  const send = (question: Buffer): void => {
    const message = Buffer.from(reply);
    if (reply[1] % 2 === 0) question.copy(message, 0, 0, 2);
    queueMicrotask(() => socket.emit('message', message));
  };
  return { connectUdp: async () => Object.assign(socket, { send }) as unknown as Socket } as CheckTarget;
}

export const target: Target = {
  seeds: [[Buffer.from(`000081800001000200000000${QUESTION}${ALIAS}${ADDRESS}`, 'hex')]],
  longest: 1500,
  run: ([reply]) =>
    dns.run(answering(reply), options).then(
      () => assert.ok(reply.includes(Buffer.of(192, 0, 2, 1)), 'a reply passed without the address'),
      (error: Error) => assert.match(error.message, /^(the reply is not|rcode|no answer holds)/),
    ),
};
