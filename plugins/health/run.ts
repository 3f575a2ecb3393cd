// One run of one check, and the sockets that it opens.
import { createSocket, type Socket as DatagramSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, Socket } from 'node:net';
import type { Address } from 'maglev-lb';
import type { CheckTarget } from './check-type.ts';
import type { Target } from './targets.ts';
import type { TunnelSockets } from './tunnel-sockets.ts';

export interface Outcome {
  /** Undefined if the fault is this host's, so that the run says nothing of the backend. */
  readonly passed: boolean | undefined;
  readonly reason: string;
}

const PASSED: Outcome = { passed: true, reason: 'passed' };
const LONGEST_REASON = 200;
const REASONS = new Map([
  ['ECONNREFUSED', 'connection refused'],
  ['ECONNRESET', 'connection reset'],
  ['EHOSTUNREACH', 'no route to host'],
  ['ENETUNREACH', 'no route to host'],
]);
const OWN_FAULTS = new Map([
  ['EMFILE', 'is out of sockets'],
  ['ENFILE', 'is out of sockets'],
  ['ENOMEM', 'is out of memory'],
  ['ENOBUFS', 'is out of memory'],
  ['EADDRINUSE', 'is out of ports'],
  ['EADDRNOTAVAIL', 'has no address or port to connect from'],
]);

function outcomeOf(error: unknown): Outcome {
  const { code = '', message = error } = (error ?? {}) as NodeJS.ErrnoException;
  if (OWN_FAULTS.has(code))
    return { passed: undefined, reason: `this host ${OWN_FAULTS.get(code)} (${code})` };
  return { passed: false, reason: REASONS.get(code) ?? String(message).trim().slice(0, LONGEST_REASON) };
}

/** A reset leaves neither end in TIME_WAIT. Node cannot send one while it connects, or after `end`. */
function reset(socket: Socket): void {
  if (socket.connecting || socket.destroyed || socket.writableEnded) socket.destroy();
  else socket.resetAndDestroy();
}

export class Run implements CheckTarget {
  readonly address: Address;
  readonly port: number;
  private readonly closers: (() => void)[] = [];
  private aborter: AbortController | undefined;
  private isOver = false;

  /** `onEnd` is called once, and never before `start` has returned. */
  constructor(
    private readonly target: Target,
    private readonly tunnelSockets: TunnelSockets | undefined,
    private readonly onEnd: (outcome: Outcome) => void,
  ) {
    this.address = target.vip?.address ?? target.backend;
    this.port = target.port;
  }

  /** Made on demand, since it costs about as much as a connection. */
  get signal(): AbortSignal {
    this.aborter ??= new AbortController();
    if (this.isOver) this.aborter.abort();
    return this.aborter.signal;
  }

  start(): void {
    const { check, fault } = this.target;
    const outcome = fault ? { passed: undefined, reason: fault } : PASSED;
    const running = new Promise((resolve) =>
      resolve(fault ?? (check.run ?? check.type.run)(this, check.options)),
    );
    running.then(() => this.end(outcome), this.fail);
  }

  end(outcome: Outcome): void {
    if (this.isOver) return;
    this.isOver = true;
    const fault = this.tunnelSockets?.close(outcome.passed);
    for (const close of this.closers) close();
    this.aborter?.abort();
    this.onEnd(fault ? { passed: undefined, reason: fault } : outcome);
  }

  async connectTcp(): Promise<Socket> {
    this.throwIfOver();
    const { address, port, tunnelSockets } = this;
    const socket = tunnelSockets
      ? new Socket({ fd: await tunnelSockets.connectTcp(), allowHalfOpen: true })
      : connect({ host: address.text, port, allowHalfOpen: true });
    this.own(socket, () => reset(socket));
    return tunnelSockets ? socket : new Promise((resolve) => socket.once('connect', () => resolve(socket)));
  }

  async connectUdp(): Promise<DatagramSocket> {
    this.throwIfOver();
    const fd = this.tunnelSockets?.openUdp();
    const socket = createSocket(this.address.family === 4 ? 'udp4' : 'udp6');
    let isClosed = false;
    socket.once('close', () => {
      isClosed = true;
    });
    this.own(socket, () => isClosed || socket.close());
    if (fd !== undefined) socket.bind({ fd });
    socket.connect(this.port, (this.tunnelSockets?.destination ?? this.address).text);
    await once(socket, 'connect');
    return socket;
  }

  private readonly fail = (error: unknown): void => this.end(outcomeOf(error));

  private own(socket: Socket | DatagramSocket, close: () => void): void {
    socket.on('error', this.fail);
    if (this.isOver) close();
    else this.closers.push(close);
    this.throwIfOver();
  }

  private throwIfOver(): void {
    if (this.isOver) throw new Error('the check is over');
  }
}
