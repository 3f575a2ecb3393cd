import { describe, expect, test } from 'vitest';
import { fragment, gre, gue, icmp, ip, ipip, sctp, tcp, udp } from '../platform/packets.ts';
import { decode } from './decode.ts';

const v4 = { from: '198.51.100.7', to: '203.0.113.10' };
const v6 = { from: '2001:db8:c::7', to: '2001:db8:f::10' };

describe.each([v4, v6])('from $from', (ends) => {
  const family = ends === v4 ? 4 : 6;

  test('a TCP segment decodes to what was asked for', () => {
    const options = { sourcePort: 1234, port: 443, flags: 'FA', trafficClass: 0xb9, ttl: 9 };
    const vlans = [{ type: '802.1ad', id: 10, priority: 5 }, 4000];
    expect(decode(tcp({ ...ends, ...options, vlans, payload: 'odd' }))).toMatchObject({
      ...options,
      family,
      source: ends.from,
      destination: ends.to,
      protocol: 6,
      vlans: [vlans[0], { type: '802.1Q', id: 4000, priority: 0 }],
      payload: Buffer.from('odd'),
      checksumsValid: true,
    });
  });

  test('length sizes the packet, and padding only the frame', () => {
    for (const build of [tcp, udp, sctp, icmp]) {
      const frame = decode(build({ ...ends, length: 100, padTo: 200 }));
      expect([frame.length, frame.packet.length, frame.frameLength]).toEqual([100, 100, 200]);
    }
    expect(() => tcp({ ...ends, length: 39 })).toThrow('cannot be 39 long');
  });

  test('a changed byte spoils the checksums, also inside a tunnel', () => {
    for (const build of [tcp, udp, icmp]) {
      const plain = build({ ...ends, payload: 9 });
      for (const frame of [plain, gre(plain, v6)]) {
        expect(decode(frame).checksumsValid).toBe(true);
        frame[frame.length - 1] ^= 1;
        expect(decode(frame).checksumsValid).toBe(false);
      }
    }
  });

  test('an error quotes the start of a packet', () => {
    const quote = tcp({ from: ends.to, to: ends.from, sourcePort: 80, port: 5, length: 1500 });
    const quoteLength = decode(quote).headerLength + 8;
    expect(decode(icmp({ ...ends, type: 'too-big', mtu: 1400, quote, quoteLength }))).toMatchObject({
      checksumsValid: true,
      icmp: { mtu: 1400, quote: { source: ends.to, sourcePort: 80, port: 5, length: 1500 } },
    });
    expect(decode(icmp({ ...ends, type: 'too-big', quote })).length).toBe(family === 4 ? 576 : 1280);
  });

  test('fragments fit the MTU and join to the datagram', () => {
    const whole = udp({ ...ends, payload: 3000, vlans: [7] });
    const pieces = fragment(whole, 1280, { id: 77 }).map((frame) => decode(frame));
    expect(pieces.map((piece) => piece.fragment.more)).toEqual([true, true, false]);
    for (const piece of pieces) {
      expect(piece).toMatchObject({ fragment: { id: 77 }, protocol: 17, checksumsValid: true });
      expect(piece.length).toBeLessThanOrEqual(1280);
    }
    expect(Buffer.concat(pieces.map((piece) => piece.payload))).toEqual(decode(whole).payload);
  });

  test('each tunnel carries the packet without its padding', () => {
    const inner = tcp({ ...ends, padTo: 90 });
    for (const [tunnel, wrap] of Object.entries({ gre, ipip, gue })) {
      for (const outer of [v4, v6]) {
        const expected = { tunnel, checksumsValid: true, payload: decode(inner).packet, inner: { port: 80 } };
        expect(decode(wrap(inner, outer))).toMatchObject(expected);
      }
    }
    const marked = gre(inner, { ...v4, recursion: 2, key: 9, checksum: true, sequence: 1 });
    expect(decode(marked)).toMatchObject({ recursion: 2, key: 9, checksumsValid: true, inner: { family } });
  });
});

test('options and extension headers stand before the transport header', () => {
  expect(decode(tcp({ ...v4, ipOptions: [1, 1, 1, 1, 1] }))).toMatchObject({ headerLength: 28, port: 80 });
  const extensions = ['hop-by-hop', 'authentication', { type: 'destination', data: new Uint8Array(7) }];
  expect(decode(tcp({ ...v6, extensions }))).toMatchObject({ extensions: [0, 51, 60], headerLength: 80 });
});

test('later fragments repeat only the headers that they must', () => {
  const ipOptions = [7, 3, 4, 0x94, 4, 0, 0];
  const lengthsOf = (frame) => fragment(frame, 100).map((piece) => decode(piece).headerLength);
  expect(lengthsOf(ip({ ...v4, protocol: 253, ipOptions, payload: 100 }))).toEqual([28, 24]);
  const extensions = ['hop-by-hop', 'destination'];
  expect(lengthsOf(udp({ ...v6, extensions, payload: 50 }))).toEqual([64, 56]);
});
