// Opens many flows to one address and counts which backends answer.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { get } from 'node:http';
import { isIPv6 } from 'node:net';
import type { Receipt } from './serve.ts';

export interface SurveyRequest {
  readonly address: string;
  readonly port: number;
  readonly protocol: 'tcp' | 'udp';
  /** How many flows to open, each from its own port. */
  readonly count: number;
  /** Milliseconds that the whole survey may take. */
  readonly timeout: number;
}

export interface Spread {
  /** Answers by backend address. */
  readonly backends: Record<string, number>;
  /** Flows that were refused or not answered in time. */
  failed: number;
}

const AT_ONCE = 20;

async function askHttp({ address, port }: SurveyRequest, signal: AbortSignal): Promise<string> {
  const [response] = await once(get({ host: address, port, agent: false, signal }), 'response');
  await once(response.resume(), 'end');
  return response.headers['x-backend'];
}

async function askUdp({ address, port }: SurveyRequest, signal: AbortSignal): Promise<string> {
  const socket = createSocket(isIPv6(address) ? 'udp6' : 'udp4');
  try {
    // A connected socket takes an answer only from the address that it asked.
    socket.connect(port, address);
    await once(socket, 'connect');
    socket.send('hello');
    const [datagram] = await once(socket, 'message', { signal });
    return (JSON.parse(datagram) as Receipt).backend;
  } finally {
    socket.close();
  }
}

export async function survey(request: SurveyRequest): Promise<Spread> {
  const ask = request.protocol === 'tcp' ? askHttp : askUdp;
  const deadline = performance.now() + request.timeout;
  const spread: Spread = { backends: {}, failed: request.count };
  let left = request.count;
  const work = async (): Promise<void> => {
    while (left-- > 0) {
      const time = Math.floor(deadline - performance.now());
      if (time <= 0) return;
      const backend = await ask(request, AbortSignal.timeout(time)).catch(() => undefined);
      if (backend === undefined) continue;
      spread.backends[backend] = (spread.backends[backend] ?? 0) + 1;
      spread.failed--;
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  return spread;
}
