import { describe, expect, test } from 'vitest';
import {
  A,
  B,
  backendFor,
  backendsOf,
  C,
  CLIENT,
  CLIENT6,
  configWith,
  range,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { fragment, icmp, sctp } from '../../testing/public.ts';

/** A chunk of RFC 9260 section 3.2, with its padding. */
function chunk(type, valueBytes = 0) {
  const bytes = Buffer.alloc(4 + 4 * Math.ceil(valueBytes / 4));
  bytes[0] = type;
  bytes.writeUInt16BE(4 + valueBytes, 2);
  return bytes;
}

const [DATA, INIT, SACK, ABORT] = [chunk(0, 13), chunk(1, 16), chunk(3, 12), chunk(6)];
const [SHUTDOWN, SHUTDOWN_ACK, SHUTDOWN_COMPLETE] = [chunk(7, 4), chunk(8), chunk(14)];
const COOKIE_ECHO = chunk(10, 21);
const bundle = (...chunks) => Buffer.concat(chunks);
const drained = (address) => ({ address, weight: 0 });
const config = (backends) => configWith(backends, { vip: { protocol: 'sctp', fragments: true } });

describe.each([
  ['IPv4', { from: CLIENT, to: V }],
  ['IPv6', { from: CLIENT6, to: V6 }],
])('over %s', (_, ends) => {
  const packet = (payload, sourcePort = 1) =>
    sctp({ ...ends, sourcePort, payload, verificationTag: payload === INIT ? 0 : 7 });
  const packets = (...payloads) => payloads.map((payload) => packet(payload));

  /** Sends frames while A is the only backend, then changes the pool. */
  async function startOnA(frames, backends = [drained(A), B]) {
    const rig = await startRig(config([A]));
    rig.send(frames);
    await rig.reload(config(backends));
    return rig;
  }

  test.each([
    ['an aborted', [ABORT]],
    ['a closed', [SHUTDOWN, SHUTDOWN_COMPLETE]],
    ['an open', []],
  ])(
    'an INIT on the ports of %s association leaves a drained backend, with all that follows',
    async (_, end) => {
      const rig = await startOnA(packets(INIT, COOKIE_ECHO, DATA, ...end));
      expect(backendsOf(rig.send(packets(INIT, COOKIE_ECHO, DATA)))).toEqual([B, B, B]);
      expect(rig.counters()['conntrack.moved']).toBe(0);
    },
  );

  test('an association on a drained backend stays there to its end', async () => {
    const rig = await startOnA(packets(INIT, COOKIE_ECHO));
    expect(backendsOf(rig.send(packets(DATA, SHUTDOWN, SHUTDOWN_COMPLETE)))).toEqual([A, A, A]);
  });

  test('on an active backend, an INIT is hashed again only after the association has ended', async () => {
    const all = (payload) => range(60, 1).map((port) => packet(payload, port));
    const rig = await startOnA(all(DATA), [A, B, C]);
    expect(new Set(backendsOf(rig.send(all(INIT))))).toEqual(new Set([A]));
    rig.send(all(ABORT));
    const fresh = await startRig(config([A, B, C]));
    expect(backendsOf(rig.send(all(INIT)))).toEqual(backendsOf(fresh.send(all(INIT))));
  });

  test.each([
    ['a lone INIT', [INIT], 30],
    ['a handshake', [INIT, COOKIE_ECHO], 3600],
    ['a repeated INIT', [DATA, INIT], 3600],
    ['an ABORT', [DATA, ABORT], 60],
    ['an ABORT behind a padded chunk', [DATA, bundle(COOKIE_ECHO, ABORT)], 60],
    ['an ABORT that the association outlived', [DATA, ABORT, DATA], 3600],
    ['a SHUTDOWN behind a SACK', [DATA, bundle(SACK, SHUTDOWN), SACK], 60],
    ["the answer to the server's SHUTDOWN", [DATA, SHUTDOWN_ACK], 60],
    ['a SHUTDOWN COMPLETE', [DATA, SHUTDOWN_COMPLETE], 60],
    ['an ABORT behind data, where none may be', [bundle(DATA, ABORT)], 3600],
    ['a chunk of length 0', [bundle(Buffer.of(3, 0, 0, 0), ABORT)], 3600],
    ['a chunk that is longer than its packet', [bundle(Buffer.of(3, 0, 255, 255), ABORT)], 3600],
    ['a cut chunk', [Buffer.of(6, 0)], 3600],
  ])('the flow is remembered after %s for its timeout', async (_, payloads, seconds) => {
    const after = async (silence) => {
      const rig = await startOnA(packets(...payloads));
      rig.advance(1000 * silence);
      return backendFor(rig, packet(DATA));
    };
    expect([await after(seconds), await after(seconds + 1)]).toEqual([A, B]);
  });

  test('bytes of a later fragment or of an ICMP error are not taken for an INIT', async () => {
    const rig = await startOnA(packets(DATA));
    const quote = sctp({ from: ends.to, to: ends.from, sourcePort: 80, port: 1, payload: INIT });
    const error = icmp({ ...ends, type: 'too-big', mtu: 1400, quote });
    const pieces = fragment(packet(chunk(0, 2000).fill(1, 4)), 1280);
    expect(backendsOf(rig.send([error, ...pieces, packet(DATA)]))).toEqual([A, A, A, A]);
  });
});
