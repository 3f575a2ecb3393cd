// Sends a marked packet, and gathers the reports on it.
import { randomBytes } from 'node:crypto';
import { createSocket, type Socket as DatagramSocket } from 'node:dgram';
import { once } from 'node:events';
import { type Address, type CommandContext, HeaderBytes, parseAddress, UserError } from 'maglev-lb';
import { codeOf, domainOf, SOCK_RAW, Socket, socketAddress } from 'maglev-lb/linux';
import type { FiveTuple } from '../../inspect/index.ts';
import { type Hop, parseReport, type Refusal } from '../wire.ts';
import { buildMarked, type Marking } from './marked.ts';
import { type Path, pathOf } from './path.ts';

/** A raw socket of this protocol takes packets with their IP header. */
const IPPROTO_RAW = 255;
/** A backend may itself be a balancer, so a path that looks complete gets this long to go on. */
const LINGER_MILLISECONDS = 200;
const MOST_REPORTS = 64;

export interface TraceRequest extends Omit<Marking, 'mark'> {
  readonly receiver: Address;
  readonly receiverPort: number;
  readonly timeout: number;
}

export interface Trace {
  readonly id: string;
  readonly receiver: string;
  /** One for each fragment. */
  readonly paths: readonly Path[];
  /** Why datagrams that came to the receiver were not believed. */
  readonly refused: readonly Refusal[];
}

function endpoint({ family, text }: Address, port: number): string {
  return `${family === 6 ? `[${text}]` : text}:${port}`;
}

function udpSocket({ family }: Address): DatagramSocket {
  return createSocket(family === 4 ? 'udp4' : 'udp6');
}

/** The address that this host would send from. Connecting a UDP socket sends nothing. */
export async function ownAddressToward(to: Address): Promise<Address> {
  const socket = udpSocket(to);
  try {
    socket.connect(9, to.text);
    await once(socket, 'connect');
    return parseAddress(socket.address().address.replace(/%.*/, ''));
  } catch (error) {
    throw new UserError(`this host cannot send to ${to.text} (${codeOf(error)}). Check its routes`);
  } finally {
    socket.close();
  }
}

function sendRaw(frames: readonly Buffer[], to: Address): void {
  let socket: Socket | undefined;
  try {
    socket = new Socket(domainOf(to.family), SOCK_RAW, IPPROTO_RAW);
    for (const frame of frames) socket.send(frame.subarray(HeaderBytes.ethernet), socketAddress(to));
  } catch (error) {
    const code = codeOf(error);
    if (error instanceof UserError || code === undefined) throw error;
    if (socket)
      throw new UserError(`this host cannot send to ${to.text} (${code}). Check its routes and firewall`);
    throw new UserError(
      `a trace needs a raw socket (${code}). Run it as root or with CAP_NET_RAW, or use maglev explain`,
    );
  } finally {
    socket?.close();
  }
}

export async function sendTrace(
  flow: FiveTuple,
  request: TraceRequest,
  packets: CommandContext['packets'],
): Promise<Trace> {
  const { receiver, key } = request;
  const socket = udpSocket(receiver);
  let timer: NodeJS.Timeout | undefined;
  try {
    await once(socket.bind(request.receiverPort, receiver.text), 'listening').catch((error) => {
      const where = endpoint(receiver, request.receiverPort);
      throw new UserError(
        `cannot listen on ${where} (${codeOf(error)}). Give --receiver an address of this host, and a free port`,
      );
    });
    const mark = { id: randomBytes(16).toString('hex'), receiver, port: socket.address().port };
    const frames = buildMarked(flow, { ...request, mark }, packets);
    const reports = new Map<string, Hop>();
    const refused = new Set<Refusal>();
    const paths = (): Path[] =>
      frames.map((_, piece) => pathOf([...reports.values()].filter((hop) => hop.piece === piece)));

    sendRaw(frames, flow.to);
    const deadline = performance.now() + request.timeout;
    await new Promise<void>((resolve) => {
      timer = setTimeout(resolve, request.timeout);
      socket.on('message', (datagram) => {
        const hop = parseReport(datagram, key);
        if (typeof hop === 'string') refused.add(hop);
        else if (hop.id === mark.id && reports.size < MOST_REPORTS) reports.set(JSON.stringify(hop), hop);
        const isDone = paths().every(({ complete, hops }) => complete && hops[0].tunnelFrom === undefined);
        clearTimeout(timer);
        timer = setTimeout(
          resolve,
          Math.min(isDone ? LINGER_MILLISECONDS : Infinity, Math.max(0, deadline - performance.now())),
        );
      });
    });
    return { id: mark.id, receiver: endpoint(receiver, mark.port), paths: paths(), refused: [...refused] };
  } finally {
    clearTimeout(timer);
    socket.close();
  }
}
