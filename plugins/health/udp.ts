import { once } from 'node:events';
import { z } from 'maglev-lb';
import { type CheckTarget, defineCheckType } from './check-type.ts';

/** It fits any IPv6 path in one packet. */
const MOST_BYTES = 1200;

const digits = z
  .string()
  .transform((text) => text.replace(/\s/g, ''))
  .refine((text) => /^([\da-f]{2})*$/i.test(text), 'must be pairs of hexadecimal digits');

const bytes = z
  .union([z.strictObject({ hex: digits }), z.string()])
  .transform((value) => (typeof value === 'string' ? Buffer.from(value) : Buffer.from(value.hex, 'hex')))
  .refine((value) => value.length <= MOST_BYTES, `is longer than ${MOST_BYTES} bytes. Shorten it`);

/** Sends a datagram, and gives the first that comes back. */
export async function ask(target: CheckTarget, question: Uint8Array): Promise<Buffer> {
  const socket = await target.connectUdp();
  // With no callback, Node would drop an error of sending.
  socket.send(question, (error) => error && socket.emit('error', error));
  const [answer] = await once(socket, 'message');
  return answer;
}

export const udp = defineCheckType({
  name: 'udp',
  options: z.strictObject({
    send: bytes,
    /** What the answer must hold. Without it, any answer passes. */
    expect: bytes.optional(),
  }),
  canTunnel: true,
  async run(target, { send, expect }) {
    const answer = await ask(target, send);
    if (expect && !answer.includes(expect)) throw new Error('the answer lacks the expected bytes');
  },
});
