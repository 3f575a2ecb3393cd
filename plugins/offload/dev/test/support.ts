// What the offload tests share: a config, the status, and many flows sent through a real switch.

import type { Remote } from '../../../../dev/test/support/linux-remote.ts';
import type { Lab } from '../../../../lab/lab.ts';
import { addressFromBytes } from '../../../../platform/address.ts';
import type { Status } from '../../../admin/status-schema.ts';

export const ADMIN_PORT = 9464;

/** Gives a function for each balancer that reads its status. */
export function statusReaders(lab: Lab): Promise<(() => Promise<Status>)[]> {
  return Promise.all(
    lab.balancers.map(async ({ host }) => {
      const port = await lab.expose(host, ADMIN_PORT);
      return async () => (await fetch(`http://127.0.0.1:${port}/api/status`)).json();
    }),
  );
}

/** The router's next hops for exactly this prefix. */
export async function nextHops(lab: Lab, prefix: string): Promise<string[]> {
  const family = prefix.includes(':') ? '-6' : '-4';
  const routes = JSON.parse(await lab.router.exec(['ip', family, '-json', 'route', 'show', 'exact', prefix]));
  return routes.flatMap((route) => (route.nexthops ?? [route]).map(({ gateway }) => gateway));
}

/**
 * Runs on the router. It writes frames to a host's port and reads the tunnels that come back, a window at a
 * time. Each frame ends with its index. It gives each one's outer destination in hex.
 */
async function exchange({ Socket, execFileSync }, device: string, encoded: string[]) {
  const [AF_PACKET, SOCK_RAW, ETH_P_ALL, WINDOW] = [17, 3, 0x0300, 96];
  const [{ ifindex }] = JSON.parse(execFileSync('ip', ['-json', 'link', 'show', device]));
  const link = Buffer.alloc(20);
  link.writeUInt16LE(AF_PACKET);
  link.writeUInt16LE(ETH_P_ALL, 2);
  link.writeInt32LE(ifindex, 4);
  const socket = new Socket(AF_PACKET, SOCK_RAW, 0);
  socket.setReceiveBuffer(2 ** 22);
  socket.bind(link);
  const results = Array(encoded.length).fill(null);
  const waiting = new Set<number>();
  const send = (index: number) => socket.send(Buffer.from(encoded[index], 'base64'));
  const frame = Buffer.alloc(2048);
  let next = 0;
  await new Promise<void>((resolve) => {
    let silences = 0;
    // A switch drops a packet while it looks up the next hop's MAC.
    const retry = setInterval(() => (++silences > 40 ? finish() : waiting.forEach(send)), 500);
    const finish = () => {
      clearInterval(retry);
      socket.close();
      resolve();
    };
    const fill = () => {
      for (; waiting.size < WINDOW && next < encoded.length; next++) {
        waiting.add(next);
        send(next);
      }
      if (waiting.size === 0) finish();
    };
    socket.watch(() => {
      for (let length = socket.receive(frame); length > 0; length = socket.receive(frame)) {
        const isIpv4 = frame.readUInt16BE(12) === 0x0800;
        if (frame[isIpv4 ? 23 : 20] !== 47) continue;
        const index = frame.readUInt32BE(length - 4);
        if (!waiting.delete(index)) continue;
        results[index] = isIpv4 ? frame.toString('hex', 30, 34) : frame.toString('hex', 38, 54);
        silences = 0;
        retry.refresh();
      }
      fill();
    });
    fill();
  });
  return results;
}

/** The address to which a host tunnels each frame, or null. Frame `i` must end with `indexBytes(i)`. */
export async function tunnelledTo(
  router: Remote,
  host: string,
  frames: Buffer[],
): Promise<(string | null)[]> {
  const results = (await router(
    exchange,
    host,
    frames.map((frame) => frame.toString('base64')),
  )) as string[];
  const texts = new Map(
    [...new Set(results)].map((hex) => [hex, hex && addressFromBytes(Buffer.from(hex, 'hex')).text]),
  );
  return results.map((hex) => texts.get(hex));
}

export function indexBytes(index: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeUInt32BE(index, 4);
  return bytes;
}

/** A copy of a frame with another client. Its checksums are stale, so no backend answers it. */
export function fromClient(template: Buffer, address: string, random: () => number, index: number): Buffer {
  const frame = Buffer.from(template);
  const [source, words, transport] = address.includes(':') ? [22, 4, 54] : [26, 1, 34];
  for (let w = 0; w < words; w++) frame.writeUInt32BE(random(), source + 4 * w);
  // The first byte keeps it unicast.
  frame[source] = words === 4 ? 0x20 : 11 + (frame[source] % 100);
  frame.writeUInt16BE(random() >>> 16, transport);
  frame.writeUInt32BE(index, frame.length - 4);
  return frame;
}
