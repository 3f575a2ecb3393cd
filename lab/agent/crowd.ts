// Many TCP connections and UDP flows, which stay open and keep exchanging data.
import { createSocket } from 'node:dgram';
import { connect, isIPv6 } from 'node:net';
import type { Receipt } from './serve.ts';

export interface FlowSetup {
  readonly id: number;
  readonly address: string;
  readonly port: number;
  readonly protocol: 'tcp' | 'udp';
  readonly sourcePort?: number;
  /** Milliseconds until it opens, unless a roll call comes first. */
  readonly delay?: number;
}

export interface FlowReport {
  readonly id: number;
  /** The first to answer. */
  readonly backend: string | undefined;
  /** Why, if it has ever broken. A UDP flow breaks when another backend answers. */
  readonly broken: string | undefined;
}

/** Milliseconds between an answer and the next request. */
const PAUSE = 1000;
const UDP_RETRY = 250;
/** A flow that gets no answer for this long counts as broken. */
const PATIENCE = 60_000;
const PROVED_AT_ONCE = 100;

interface Transport {
  ask(): void;
  close(): void;
}

function openTcp(flow: Flow): Transport {
  const { address, port, sourcePort } = flow.setup;
  let received = '';
  // Without a keepalive, a connection would not notice a backend that took its request and vanished.
  const socket = connect({ host: address, port, localPort: sourcePort })
    .setKeepAlive(true, 2 * PAUSE)
    .setEncoding('latin1')
    .on('data', (text: string) => {
      received += text;
      const backend = /Hello from (\S+)\n$/.exec(received)?.[1];
      if (backend === undefined) return;
      received = '';
      flow.hear(backend, true);
    })
    .on('error', (error: NodeJS.ErrnoException) => flow.end(error.code ?? error.message))
    .on('close', () => flow.end('closed'));
  return { ask: () => socket.write('GET / HTTP/1.1\r\nhost: lab\r\n\r\n'), close: () => socket.destroy() };
}

function openUdp(flow: Flow): Transport {
  const { address, port, sourcePort } = flow.setup;
  // The length tells the answer to this request from late answers to earlier ones.
  let length = 0;
  let retry: NodeJS.Timeout | undefined;
  const socket = createSocket(isIPv6(address) ? 'udp6' : 'udp4', (datagram) => {
    const receipt: Receipt = JSON.parse(datagram.toString());
    if (receipt.length === length) clearInterval(retry);
    flow.hear(receipt.backend, receipt.length === length);
  });
  socket.on('error', (error) => flow.end(error.message)).bind(sourcePort);
  const send = (): void => socket.send(Buffer.alloc(length), port, address, () => {});
  return {
    ask() {
      length = (length % 200) + 1;
      retry = setInterval(send, UDP_RETRY);
      send();
    },
    close() {
      clearInterval(retry);
      socket.close();
    },
  };
}

class Flow {
  backend: string | undefined;
  broken: string | undefined;
  private transport: Transport | undefined;
  /** For the next request, or for giving up on this one. */
  private timer: NodeJS.Timeout;
  private exchange: Promise<void> | undefined;
  private finish: () => void = () => {};

  constructor(readonly setup: FlowSetup) {
    this.timer = setTimeout(() => this.ask(), setup.delay ?? PATIENCE);
  }

  /** Resolves when a request that is sent from now on has its answer, or the flow has broken. */
  async prove(): Promise<void> {
    await this.exchange;
    await this.ask();
  }

  hear(backend: string, isAwaited: boolean): void {
    this.backend ??= backend;
    if (backend !== this.backend) this.end(`${backend} answered`);
    if (!isAwaited || this.broken !== undefined) return;
    this.exchange = undefined;
    this.after(PAUSE, () => this.ask());
    this.finish();
  }

  end(reason: string): void {
    if (this.broken !== undefined) return;
    this.broken = reason;
    clearTimeout(this.timer);
    this.transport?.close();
    this.finish();
  }

  private ask(): Promise<void> | undefined {
    if (this.broken !== undefined) return undefined;
    this.exchange ??= new Promise((resolve) => {
      this.finish = resolve;
      this.after(PATIENCE, () => this.end('no answer'));
      this.transport ??= this.setup.protocol === 'tcp' ? openTcp(this) : openUdp(this);
      this.transport.ask();
    });
    return this.exchange;
  }

  private after(milliseconds: number, action: () => void): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(action, milliseconds);
  }
}

const flows = new Map<number, Flow>();

export function changeCrowd(open: readonly FlowSetup[], close: readonly number[]): void {
  for (const id of close) {
    flows.get(id)?.end('done');
    flows.delete(id);
  }
  for (const setup of open) flows.set(setup.id, new Flow(setup));
}

/** Has each flow exchange data once more. */
export async function callRoll(): Promise<FlowReport[]> {
  const waiting = flows.values();
  const prove = async (): Promise<void> => {
    for (const flow of waiting) await flow.prove();
  };
  await Promise.all(Array.from({ length: PROVED_AT_ONCE }, prove));
  return Array.from(flows, ([id, { backend, broken }]) => ({ id, backend, broken }));
}
