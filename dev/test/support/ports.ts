// A balancer's host and one peer, which is its router, its client and, in name, its backend.
import { createInterface } from 'node:readline';
import { expect, onTestFinished, vi } from 'vitest';
import { createNetwork } from '../../../lab/namespace.ts';
import { decode } from '../../../testing/public.ts';

export const HOST = { 4: '192.0.2.11', 6: '2001:db8::11', mac: '02:00:00:00:00:11' };
export const PEER = { 4: '192.0.2.1', 6: '2001:db8::1', mac: '02:00:00:00:00:01' };

export async function createPair({ own = {}, both = {} } = {}) {
  const network = await createNetwork();
  onTestFinished(() => network.close());
  const [host, peer] = ['lb', 'peer'].map((name) => network.host(name));
  const end = (on, { 4: v4, 6: v6, mac }) => ({
    host: on,
    name: 'eth0',
    mac,
    addresses: [`${v4}/24`, `${v6}/64`],
    ...both,
  });
  await network.apply({ hosts: [host, peer], links: [[{ ...end(host, HOST), ...own }, end(peer, PEER)]] });
  return { network, host, peer };
}

/** Sends each line of input as a frame, and prints each frame that arrives, with the tag that Linux took off. */
const WIRE = `
import socket, struct, sys, threading
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
wire.bind(('eth0', 0))
wire.setsockopt(263, 8, 1)
wire.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
def listen():
  while True:
    try: frame, notes, _, address = wire.recvmsg(65536, 64)
    except OSError: continue
    status, tag, kind = struct.unpack('I12xHH', notes[0][2])
    if status & 16: frame = frame[:12] + struct.pack('!HH', kind, tag) + frame[12:]
    if address[2] != socket.PACKET_OUTGOING: print(frame.hex(), flush=True)
threading.Thread(target=listen, daemon=True).start()
for line in sys.stdin: wire.send(bytes.fromhex(line))`;

/** Raw frames in and out of the peer's link. */
export function openWire(peer) {
  const child = peer.spawn(['/usr/bin/python3', '-c', WIRE], { stdio: ['pipe', 'pipe', 'inherit'] });
  const frames = [];
  createInterface(child.stdout).on('line', (line) => frames.push(Buffer.from(line, 'hex')));
  const send = (list, mac = HOST.mac) => {
    for (const frame of list)
      child.stdin.write(`${mac.replaceAll(':', '')}${Buffer.from(frame).toString('hex', 6)}\n`);
  };
  /** The frames that hold IP packets, decoded. */
  const packets = () =>
    frames.flatMap((frame) => {
      try {
        return [decode(frame)];
      } catch {
        return [];
      }
    });
  /** Waits for so many of them to be in a tunnel. */
  const tunnelled = (count) =>
    vi.waitFor(
      () => {
        const found = packets().filter(({ tunnel }) => tunnel);
        expect(found.length).toBeGreaterThanOrEqual(count);
        return found;
      },
      { timeout: 15_000, interval: 20 },
    );
  return { frames, packets, send, tunnelled };
}

/** Starts a TCP server on each address of a host. It answers each request with its own words. */
export function serveOn(host, port, words) {
  const script = `require('http').createServer((_, r) => r.end('${words}')).listen(${port}, () => console.log())`;
  const server = host.spawn([process.execPath, '-e', script]);
  return new Promise((resolve) => server.stdout.once('data', resolve));
}
