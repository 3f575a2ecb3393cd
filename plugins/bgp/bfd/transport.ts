// Carries BFD sessions over UDP: RFC 5881 for one hop, and RFC 5883 for several.
import { randomInt } from 'node:crypto';
import type { Address } from 'maglev-lb';
import {
  codeOf,
  controlOffset,
  domainOf,
  readSocketAddress,
  SOCK_DGRAM,
  Socket,
  socketAddress,
  WOULD_BLOCK,
} from 'maglev-lb/linux';
import type { Clock } from '../clock.ts';
import { ipOptions, MAX_TTL, markAsControl } from '../ip-options.ts';
import { type BfdPacket, decodeBfd, encodeBfd } from './packet.ts';
import { type BfdChange, BfdSession, type BfdSettings } from './session.ts';

const SINGLE_HOP_PORT = 3784;
const MULTIHOP_PORT = 4784;
const FIRST_SOURCE_PORT = 49152;
/** Packets read in one turn of the event loop, so that a flood leaves time for the rest. */
const BURST = 256;
/** Room for a `struct sockaddr_in6`. */
const SOCKET_ADDRESS_SIZE = 28;

export interface BfdPath {
  readonly local: Address;
  readonly remote: Address;
  readonly multihop: boolean;
}

export interface BfdLink {
  configure(settings: BfdSettings): void;
  /** Leaves in a way that the peer does not take for a failure. */
  close(): void;
}

interface Entry {
  readonly session: BfdSession;
  remove(): void;
}

/** The socket on one local address and port, and the sessions that share it. */
class Listener {
  /** By the peer's address. */
  readonly entries = new Map<string, Entry>();
  readonly #socket: Socket;
  readonly #path: BfdPath;
  readonly #data = Buffer.alloc(256);
  readonly #from = Buffer.alloc(SOCKET_ADDRESS_SIZE);
  readonly #control = Buffer.alloc(64);

  constructor(path: BfdPath) {
    const { level, receiveTtl } = ipOptions[path.local.family];
    this.#path = path;
    this.#socket = openSocket(path.local, (socket) => {
      socket.setOption(level, receiveTtl, 1);
      socket.bind(socketAddress(path.local, portOf(path)));
      socket.watch(() => this.#read());
    });
  }

  close(): void {
    this.#socket.close();
  }

  #read(): void {
    const { level, ttlMessage } = ipOptions[this.#path.local.family];
    for (let i = 0; i < BURST; i++) {
      const length = this.#socket.receive(this.#data, this.#from, this.#control);
      if (length === WOULD_BLOCK) return;
      // Only a neighbour's packet can arrive with its TTL whole.
      const ttl = this.#control[controlOffset(this.#control, level, ttlMessage)];
      if (!this.#path.multihop && ttl !== MAX_TTL) continue;
      const packet = decodeBfd(this.#data.subarray(0, length));
      if (packet) this.#sessionFor(packet)?.receive(packet);
    }
  }

  #sessionFor({ yourDiscriminator }: BfdPacket): BfdSession | undefined {
    if (yourDiscriminator === 0) return this.entries.get(readSocketAddress(this.#from).address.text)?.session;
    for (const { session } of this.entries.values()) {
      if (session.discriminator === yourDiscriminator) return session;
    }
    return undefined;
  }
}

function portOf(path: BfdPath): number {
  return path.multihop ? MULTIHOP_PORT : SINGLE_HOP_PORT;
}

function openSocket(local: Address, setUp: (socket: Socket) => void): Socket {
  const socket = new Socket(domainOf(local.family), SOCK_DGRAM);
  try {
    setUp(socket);
    return socket;
  } catch (error) {
    socket.close();
    throw error;
  }
}

function openSender(local: Address): Socket {
  return openSocket(local, (socket) => {
    markAsControl(socket, local.family, MAX_TTL);
    for (let tries = 1; ; tries++) {
      try {
        socket.bind(socketAddress(local, randomInt(FIRST_SOURCE_PORT, 0x10000)));
        return;
      } catch (error) {
        if (codeOf(error) !== 'EADDRINUSE' || tries === 100) throw error;
      }
    }
  });
}

export class BfdTransport {
  /** While it is set nothing is sent, so every peer finds us down. */
  muted = false;
  readonly #clock: Clock;
  readonly #listeners = new Map<string, Listener>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Starts a session. Throws if its sockets cannot be opened. */
  open(path: BfdPath, settings: BfdSettings, changed: (change: BfdChange) => void): BfdLink {
    const key = `${path.local.text} port ${portOf(path)}`;
    // A session on the same path may still be saying farewell.
    this.#listeners.get(key)?.entries.get(path.remote.text)?.remove();
    const listener = this.#listeners.get(key) ?? this.#listen(key, path);
    const sender = openSender(path.local);
    const destination = socketAddress(path.remote, portOf(path));
    let cancelFarewell: (() => void) | undefined;

    const send = (packet: BfdPacket): void => {
      if (this.muted) return;
      try {
        sender.send(encodeBfd(packet), destination);
      } catch {
        // A packet that cannot leave is a lost packet, which is what BFD detects.
      }
    };
    const session = new BfdSession(settings, randomInt(1, 2 ** 32), { send, changed }, this.#clock);
    const remove = (): void => {
      cancelFarewell?.();
      session.stop();
      sender.close();
      listener.entries.delete(path.remote.text);
      if (listener.entries.size > 0) return;
      listener.close();
      this.#listeners.delete(key);
    };
    listener.entries.set(path.remote.text, { session, remove });

    const close = (): void => {
      if (listener.entries.get(path.remote.text)?.session !== session) return;
      cancelFarewell = this.#clock.after(session.shutDown(), remove);
    };
    return { configure: (next) => session.configure(next), close };
  }

  /** Ends every session at once. */
  close(): void {
    for (const listener of [...this.#listeners.values()]) {
      for (const entry of [...listener.entries.values()]) entry.remove();
      listener.close();
    }
    this.#listeners.clear();
  }

  #listen(key: string, path: BfdPath): Listener {
    try {
      const listener = new Listener(path);
      this.#listeners.set(key, listener);
      return listener;
    } catch (error) {
      if (codeOf(error) !== 'EADDRINUSE') throw error;
      throw new Error(`another program listens on ${key}. Stop it, or set another localAddress`);
    }
  }
}
