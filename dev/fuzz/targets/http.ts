// A step is the next piece of the reply to an http check.
import assert from 'node:assert/strict';
import { type Reply, readReply } from '../../../plugins/health/http-reply.ts';
import type { Target } from '../target.ts';

const REPLIES = [
  ['HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n', 'go', 'od'],
  ['HTTP/1.1 100 Continue\r\n\r\n', 'HTTP/1.0 503\n\nbad'],
  ['HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n', '2;a=b\r\ngo\r\n', '2\r\nod\r\n', '0\r\n\r\n'],
];

export const target: Target = {
  seeds: REPLIES.map((pieces) => pieces.map((piece) => Buffer.from(piece))),
  longest: 4096,
  run(input) {
    let received = '';
    let earlier: Reply | undefined;
    for (const piece of input) {
      received += piece.toString('latin1');
      let reply: Reply | undefined;
      try {
        reply = readReply(received);
      } catch (error) {
        assert.equal((error as Error).message, 'the reply is not HTTP/1');
      }
      if (earlier) {
        assert.equal(reply?.status, earlier.status, 'later bytes changed the status');
        assert.ok(reply.body.startsWith(earlier.body), 'later bytes changed the body');
        assert.ok(reply.complete || !earlier.complete, 'a whole reply is whole no more');
      }
      earlier = reply;
    }
  },
};
