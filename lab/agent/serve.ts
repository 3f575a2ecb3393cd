// A lab backend: the tunnel endpoint, with HTTP and UDP servers on the host's own kernel.
import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { isIPv6 } from 'node:net';
import { pipeline } from 'node:stream/promises';
import { parsePrefix } from '../../platform/address.ts';
import { type Endpoint, startEndpoint } from '../../platform/linux/endpoint.ts';
import type { Service } from '../service.ts';

export interface ServeRequest {
  readonly address: string;
  readonly service: Service;
  readonly decapsulate: boolean;
}

/** A backend's answer to an upload or a datagram, as JSON. */
export interface Receipt {
  readonly backend: string;
  readonly length: number;
  readonly sha256: string;
}

/** Byte i of a download is i modulo 251. The period is prime, so that misplaced data shows. */
function* download(size: number): Generator<Uint8Array> {
  const block = Uint8Array.from({ length: 251 * 256 }, (_, i) => i % 251);
  for (let left = size; left > 0; left -= block.length) yield block.subarray(0, left);
}

async function answer(backend: string, request: IncomingMessage, response: ServerResponse): Promise<void> {
  response.setHeader('x-backend', backend);
  if (request.method === 'POST' || request.method === 'PUT') {
    const hash = createHash('sha256');
    let length = 0;
    for await (const chunk of request) {
      hash.update(chunk);
      length += chunk.length;
    }
    response.setHeader('content-type', 'application/json');
    response.end(`${JSON.stringify({ backend, length, sha256: hash.digest('hex') } satisfies Receipt)}\n`);
    return;
  }
  const size = /^\/bytes\/(\d{1,15})$/.exec(request.url ?? '')?.[1];
  if (size === undefined) {
    response.setHeader('content-type', 'text/plain').end(`Hello from ${backend}\n`);
    return;
  }
  response.setHeader('content-length', Number(size));
  await pipeline(download(request.method === 'HEAD' ? 0 : Number(size)), response);
}

type Close = () => void;

async function serveHttp(backend: string, port: number): Promise<Close> {
  const server = createServer({ keepAliveTimeout: 0, requestTimeout: 0 }, (request, response) => {
    answer(backend, request, response).catch(() => response.destroy());
  });
  await once(server.listen({ host: '::', port, backlog: 4096 }), 'listening');
  return () => server.close().closeAllConnections();
}

async function serveUdp(backend: string, address: string, port: number): Promise<Close> {
  const socket = createSocket(isIPv6(address) ? 'udp6' : 'udp4', (datagram, from) => {
    if (from.port === 0) return;
    const sha256 = createHash('sha256').update(datagram).digest('hex');
    const receipt: Receipt = { backend, length: datagram.length, sha256 };
    socket.send(`${JSON.stringify(receipt)}\n`, from.port, from.address, () => {});
  });
  await once(socket.bind(port, address), 'listening');
  return () => socket.close();
}

const started = new Map<string, Close>();
let endpoint: Endpoint | undefined;
let endpointVips = '';

/** Starts whatever the service needs that is not running yet. Open connections are left alone. */
export async function serve({ address, service, decapsulate }: ServeRequest): Promise<void> {
  const startOnce = async (name: string, start: () => Promise<Close>): Promise<void> => {
    if (!started.has(name)) started.set(name, await start());
  };
  if (decapsulate && endpointVips !== service.vips.join()) {
    endpoint?.close();
    endpoint = startEndpoint({ vips: service.vips.map(parsePrefix) });
    endpointVips = service.vips.join();
  }
  for (const port of service.tcpPorts) await startOnce(`tcp ${port}`, () => serveHttp(address, port));
  for (const [at, port] of [
    ...service.udpSockets,
    ...service.ownUdpPorts.map((own) => [address, own] as const),
  ]) {
    await startOnce(`udp ${at} ${port}`, () => serveUdp(address, at, port));
  }
}

export function stop(): void {
  endpoint?.close();
  endpoint = undefined;
  endpointVips = '';
  for (const close of started.values()) close();
  started.clear();
}
