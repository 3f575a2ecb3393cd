import { getSystemErrorName } from 'node:util';
import { type Address, addressFromBytes, type Family } from '../address.ts';
import { system, WOULD_BLOCK } from './system.ts';

export const AF_INET = 2;
export const AF_INET6 = 10;
export const AF_NETLINK = 16;
export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;
export const SOCK_RAW = 3;
export const SOL_IP = 0;
export const SOL_SOCKET = 1;
export const SOL_IPV6 = 41;

const SO_ERROR = 4;
const SO_RCVBUF = 8;
const SO_RCVBUFFORCE = 33;

/** The size of `struct sockaddr_in6`, which also holds a `struct sockaddr_in`. */
export const SOCKET_ADDRESS_SIZE = 28;

/** `AF_INET` or `AF_INET6`. */
export function domainOf(family: Family): number {
  return family === 4 ? AF_INET : AF_INET6;
}

/** A `struct sockaddr_in` or `sockaddr_in6`. `scope` is the interface index of a link-local address. */
export function socketAddress(address: Address, port = 0, scope = 0): Buffer {
  const bytes = Buffer.alloc(address.family === 4 ? 16 : SOCKET_ADDRESS_SIZE);
  bytes.writeUInt16LE(domainOf(address.family));
  bytes.writeUInt16BE(port, 2);
  bytes.set(address.bytes, address.family === 4 ? 4 : 8);
  if (address.family === 6) bytes.writeUInt32LE(scope, 24);
  return bytes;
}

export function readSocketAddress(bytes: Buffer): { address: Address; port: number } {
  const address = bytes.readUInt16LE() === AF_INET ? bytes.subarray(4, 8) : bytes.subarray(8, 24);
  return { address: addressFromBytes(address), port: bytes.readUInt16BE(2) };
}

const WORD = process.arch.endsWith('64') ? 8 : 4;

/** Where the data of a control message starts, or -1 if there is no such message. */
export function controlOffset(control: Buffer, level: number, type: number): number {
  const header = WORD + 8;
  for (let at = 0; at + header < control.length; ) {
    const length = control.readUInt32LE(at);
    if (length < header) break;
    if (control.readInt32LE(at + WORD) === level && control.readInt32LE(at + WORD + 4) === type) {
      return at + header;
    }
    at += Math.ceil(length / WORD) * WORD;
  }
  return -1;
}

/** The first byte of a control message, which is all of a TTL or a traffic class. */
export function controlByte(control: Buffer, level: number, type: number): number | undefined {
  const at = controlOffset(control, level, type);
  return at < 0 ? undefined : control[at];
}

/** A non-blocking socket of any kind. Errors carry the errno's name as `code`. */
export class Socket {
  #fd: number;
  #watcher: number | undefined;

  constructor(domain: number, type: number, protocol = 0) {
    this.#fd = system().socket(domain, type, protocol);
  }

  /** -1 once closed or released. */
  get fd(): number {
    return this.#fd;
  }

  bind(address: Uint8Array): void {
    system().bind(this.#fd, address);
  }

  /** Returns false while the connection is still under way. */
  connect(address: Uint8Array): boolean {
    return system().connect(this.#fd, address) !== WOULD_BLOCK;
  }

  localAddress(): { address: Address; port: number } {
    const bytes = Buffer.alloc(SOCKET_ADDRESS_SIZE);
    system().getsockname(this.#fd, bytes);
    return readSocketAddress(bytes);
  }

  setOption(level: number, name: number, value: number | Uint8Array): void {
    system().setsockopt(this.#fd, level, name, typeof value === 'number' ? Int32Array.of(value) : value);
  }

  getOption(level: number, name: number): number {
    const value = new Int32Array(1);
    system().getsockopt(this.#fd, level, name, value);
    return value[0];
  }

  /** The name of the errno that waits on the socket, as when a `connect` has failed. Reading it clears it. */
  takeError(): string | undefined {
    const errno = this.getOption(SOL_SOCKET, SO_ERROR);
    return errno === 0 ? undefined : getSystemErrorName(-errno);
  }

  /** Asks for a receive buffer of this size. Without privileges, `net.core.rmem_max` caps it. */
  setReceiveBuffer(bytes: number): void {
    try {
      this.setOption(SOL_SOCKET, SO_RCVBUFFORCE, bytes);
    } catch {
      this.setOption(SOL_SOCKET, SO_RCVBUF, bytes);
    }
  }

  /** Replaces its classic BPF filter, which has two words for each instruction. */
  setFilter(code: Int32Array): void {
    system().attachFilter(this.#fd, code);
  }

  /** Returns the bytes sent, or `WOULD_BLOCK`. */
  send(data: Uint8Array, to?: Uint8Array, control?: Uint8Array): number {
    return system().sendmsg(this.#fd, data, to, control);
  }

  /** Returns the bytes received, or `WOULD_BLOCK`. */
  receive(data: Uint8Array, from?: Uint8Array, control?: Uint8Array): number {
    return system().recvmsg(this.#fd, data, from, control);
  }

  /** Calls back for as long as the socket is ready or has an error. Replaces any earlier callback. */
  watch(callback: () => void, { forWriting = false, keepProcessAlive = true } = {}): void {
    this.unwatch();
    this.#watcher = system().watch(this.#fd, forWriting, keepProcessAlive, callback);
  }

  unwatch(): void {
    if (this.#watcher !== undefined) system().unwatch(this.#watcher);
    this.#watcher = undefined;
  }

  /** Gives up the descriptor to a new owner, such as `new net.Socket({ fd })`. */
  release(): number {
    this.unwatch();
    const fd = this.#fd;
    this.#fd = -1;
    return fd;
  }

  close(): void {
    if (this.#fd >= 0) system().close(this.release());
  }
}
