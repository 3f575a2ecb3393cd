// The TCP connection under a BGP session.
import { Socket as Stream } from 'node:net';
import type { Address } from 'maglev-lb';
import { codeOf, domainOf, SOCK_STREAM, Socket, socketAddress } from 'maglev-lb/linux';
import { ipOptions, MAX_TTL, markAsControl } from './ip-options.ts';

const SOL_TCP = 6;
const TCP_MD5SIG = 14;

/** How long a closing connection may take to deliver its last messages. */
const LINGER = 1000;

export interface ConnectionSettings {
  readonly address: Address;
  readonly port: number;
  readonly localAddress: Address | undefined;
  readonly password: string | undefined;
  /** How far away the peer may be. */
  readonly hops: number;
  readonly ttlSecurity: boolean;
}

/** None is called before `connect` returns, nor after `close`. */
export interface ConnectionEvents {
  connected(local: Address): void;
  data(chunk: Buffer): void;
  drained(): void;
  failed(why: string): void;
}

export interface Connection {
  /** Returns false if there is a backlog. */
  write(bytes: Buffer): boolean;
  /** Resolves when the peer has taken what was written, or has had its chance. */
  close(): Promise<void>;
}

const CLOSED = 'the peer closed the connection';

const explanations: Readonly<Record<string, string | undefined>> = {
  ECONNREFUSED: 'the peer refused the connection',
  ECONNRESET: CLOSED,
  EPIPE: CLOSED,
  ENETUNREACH: 'no route to the peer',
  EHOSTUNREACH: 'the peer is unreachable',
  EADDRNOTAVAIL: 'this machine does not have the local address',
  ENOPROTOOPT: 'this kernel has no TCP MD5',
};

function explain(code: string | undefined, error?: unknown): string {
  return explanations[code ?? ''] ?? `the connection failed: ${code ?? error}`;
}

/** A `struct tcp_md5sig` (RFC 2385). */
function md5Key(peer: Address, password: string): Buffer {
  const key = Buffer.alloc(216);
  key.set(socketAddress(peer));
  key.writeUInt16LE(key.write(password, 136), 130);
  return key;
}

function configure(socket: Socket, settings: ConnectionSettings): void {
  const { address, localAddress, password, hops, ttlSecurity } = settings;
  const { level, minTtl } = ipOptions[address.family];
  markAsControl(socket, address.family, ttlSecurity ? MAX_TTL : hops);
  if (ttlSecurity) socket.setOption(level, minTtl, MAX_TTL + 1 - hops);
  if (password !== undefined) socket.setOption(SOL_TCP, TCP_MD5SIG, md5Key(address, password));
  if (localAddress) socket.bind(socketAddress(localAddress));
}

/** Node cannot set options before the SYN, so a raw socket connects and then becomes a stream. */
export function connect(settings: ConnectionSettings, events: ConnectionEvents): Connection {
  let socket: Socket | undefined;
  let stream: Stream | undefined;
  let closed = false;
  const fail = (why: string): void => {
    if (!closed) events.failed(why);
  };

  const finish = (ready: Socket): void => {
    ready.unwatch();
    const code = ready.takeError();
    if (code) {
      fail(explain(code));
      return;
    }
    const local = ready.localAddress().address;
    stream = new Stream({ fd: ready.release(), readable: true, writable: true })
      .setNoDelay()
      .on('data', (chunk) => closed || events.data(chunk))
      .on('drain', () => closed || events.drained())
      .on('error', (error) => fail(explain(codeOf(error), error)))
      .on('end', () => fail(CLOSED));
    events.connected(local);
  };

  try {
    const opened = new Socket(domainOf(settings.address.family), SOCK_STREAM);
    socket = opened;
    configure(opened, settings);
    opened.connect(socketAddress(settings.address, settings.port));
    opened.watch(() => finish(opened), { forWriting: true });
  } catch (error) {
    queueMicrotask(() => fail(explain(codeOf(error), error)));
  }

  return {
    write: (bytes) => stream?.write(bytes) ?? false,
    async close() {
      closed = true;
      socket?.close();
      if (stream && !stream.destroyed) await endGracefully(stream);
    },
  };
}

/** Reads on until the peer closes too: a close with unread data is a reset, which can lose ours. */
function endGracefully(stream: Stream): Promise<void> {
  const timer = setTimeout(() => stream.destroy(), LINGER);
  return new Promise((resolve) => {
    stream.end().once('close', () => {
      clearTimeout(timer);
      resolve();
    });
  });
}
