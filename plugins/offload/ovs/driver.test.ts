// Peers that are not a well switch. plugins/offload/dev/test/switches.test.ts has the real one.
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { optionsSchema } from '../options.ts';
import { connectOvs } from './driver.ts';

const BARRIER_REPLY = '0515000800000001';

test.each([
  [
    'speaks HTTP',
    Buffer.from('HTTP/1.1 400 Bad Request\r\n\r\n').toString('hex'),
    'does not speak OpenFlow 1.4',
  ],
  ['has only OpenFlow 1.3', '0400000800000000', 'does not speak OpenFlow 1.4'],
  ['gives a length of 0', '0500000000000000', 'does not speak OpenFlow 1.4'],
  ['cuts a reply short', `0513001400000001000d00000000000000000001${BARRIER_REPLY}`, 'malformed reply'],
  ['lacks the GRE port', BARRIER_REPLY, 'it has no port "maglev-gre"'],
  ['says nothing', '', 'does not answer'],
])('a peer that %s is refused', async (_, hex, message) => {
  const server = createServer((socket) =>
    socket
      .on('error', () => {})
      .resume()
      .write(Buffer.from(hex, 'hex')),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const { port } = server.address() as AddressInfo;
  const { switches } = optionsSchema.parse({
    switches: [{ name: 'sw1', address: '127.0.0.1', port, bgp: { asn: 1 } }],
  });
  const connection = { lease: () => (hex === '' ? 50 : 20_000), onClose() {} };
  await expect(connectOvs(switches[0], { id: 1, group: 0 }, connection)).rejects.toThrow(message);
});
