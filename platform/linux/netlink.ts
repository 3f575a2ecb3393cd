// rtnetlink (RFC 3549, rtnetlink(7)). The kernel answers inside the call that asks, so nothing here waits.
import { getSystemErrorMap } from 'node:util';
import type { Family } from '../address.ts';
import { AF_INET, AF_INET6, AF_NETLINK, SOCK_RAW, Socket } from './socket.ts';
import { codeOf, WOULD_BLOCK } from './system.ts';

export const NLM_F_REPLACE = 0x100;
export const NLM_F_EXCL = 0x200;
export const NLM_F_CREATE = 0x400;

const NLM_F_REQUEST = 1;
const NLM_F_ACK = 4;
const NLM_F_DUMP_INTR = 0x10;
const NLM_F_DUMP = 0x300;
const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const SOL_NETLINK = 270;
const NETLINK_GET_STRICT_CHK = 12;
const HEADER = 16;
const ATTRIBUTE_TYPE_MASK = 0x3fff;
const EVENTS_PER_WAKE_UP = 256;
const DUMP_ATTEMPTS = 5;

export interface Message {
  readonly type: number;
  readonly flags: number;
  /** The header of its type, then attributes. */
  readonly body: Buffer;
}

export type Attributes = ReadonlyMap<number, Buffer>;

export const align = (length: number): number => (length + 3) & ~3;

export function familyOf(domain: number): Family | undefined {
  if (domain === AF_INET) return 4;
  return domain === AF_INET6 ? 6 : undefined;
}

export function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

/** A number becomes 32 bits, and a string gets its terminator. */
export function attribute(type: number, value: Uint8Array | number | string): Buffer {
  if (typeof value === 'number') return attribute(type, uint32(value));
  if (typeof value === 'string') return attribute(type, Buffer.from(`${value}\0`));
  const bytes = Buffer.alloc(align(4 + value.length));
  bytes.writeUInt16LE(4 + value.length);
  bytes.writeUInt16LE(type, 2);
  bytes.set(value, 4);
  return bytes;
}

export function readAttributes(bytes: Buffer, start: number): Attributes {
  const attributes = new Map<number, Buffer>();
  for (let at = start; at + 4 <= bytes.length; ) {
    const length = bytes.readUInt16LE(at);
    if (length < 4) break;
    attributes.set(bytes.readUInt16LE(at + 2) & ATTRIBUTE_TYPE_MASK, bytes.subarray(at + 4, at + length));
    at += align(length);
  }
  return attributes;
}

export function readString(value: Buffer | undefined): string {
  return value?.toString('utf8', 0, value.length - 1) ?? '';
}

const scratch = Buffer.allocUnsafeSlow(65536);

/** The messages of the next datagram, or none if nothing waits. */
function receive(socket: Socket): Message[] {
  const size = socket.receive(scratch);
  if (size === WOULD_BLOCK) return [];
  const bytes = Buffer.from(scratch.subarray(0, size));
  const messages: Message[] = [];
  for (let at = 0; at + HEADER <= size; ) {
    const length = Math.max(HEADER, bytes.readUInt32LE(at));
    const body = bytes.subarray(at + HEADER, at + length);
    messages.push({ type: bytes.readUInt16LE(at + 4), flags: bytes.readUInt16LE(at + 6), body });
    at += align(length);
  }
  return messages;
}

function send(socket: Socket, type: number, flags: number, parts: readonly Uint8Array[]): void {
  const bytes = Buffer.concat([Buffer.alloc(HEADER), ...parts]);
  bytes.writeUInt32LE(bytes.length);
  bytes.writeUInt16LE(type, 4);
  bytes.writeUInt16LE(flags | NLM_F_REQUEST, 6);
  socket.send(bytes);
}

function* replies(socket: Socket): Generator<Message> {
  for (let messages = receive(socket); messages.length > 0; messages = receive(socket)) {
    for (const message of messages) {
      if (message.type !== NLMSG_ERROR && message.type !== NLMSG_DONE) {
        yield message;
        continue;
      }
      const status = message.body.readInt32LE();
      if (status === 0) return;
      const [code, text] = getSystemErrorMap().get(status) ?? ['UNKNOWN', `error ${-status}`];
      throw Object.assign(new Error(`netlink: ${text}`), { code });
    }
  }
  throw new Error('netlink: the kernel did not answer');
}

let requests: Socket | undefined;

/** Asks for one thing or one change. A refusal is an error whose `code` is the errno's name. */
export function request(type: number, flags: number, ...parts: readonly Uint8Array[]): Message[] {
  requests ??= new Socket(AF_NETLINK, SOCK_RAW);
  send(requests, type, flags | NLM_F_ACK, parts);
  return [...replies(requests)];
}

/** Runs an action, and treats errors with these codes as success. */
export function ignoring<T>(codes: readonly string[], action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (codes.includes(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}

/**
 * Lists objects as the caller reads on. A change in mid-list can make the kernel skip some, and then the
 * list is read again, so an object may come twice. Kernels before 4.20 ignore filters.
 */
export function* dump(type: number, ...parts: readonly Uint8Array[]): Generator<Message> {
  const socket = new Socket(AF_NETLINK, SOCK_RAW);
  try {
    ignoring(['ENOPROTOOPT'], () => socket.setOption(SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1));
    let interrupted = true;
    for (let attempt = 0; interrupted && attempt < DUMP_ATTEMPTS; attempt++) {
      interrupted = false;
      send(socket, type, NLM_F_DUMP, parts);
      for (const message of replies(socket)) {
        interrupted ||= (message.flags & NLM_F_DUMP_INTR) !== 0;
        yield message;
      }
    }
  } finally {
    socket.close();
  }
}

/** The events of some multicast groups. It does not keep the process alive. */
export class Subscription {
  #socket: Socket;

  /** After `onOverflow`, events have been lost, and every later one is newer than the call. */
  constructor(
    private readonly groups: readonly number[],
    private readonly onEvent: (message: Message) => void,
    private readonly onOverflow: () => void,
  ) {
    this.#socket = this.#open();
  }

  /** Handles the events that wait, up to a limit. Returns whether that was all of them. */
  drain(): boolean {
    for (let count = 0; count < EVENTS_PER_WAKE_UP; count++) {
      const messages = ignoring(['ENOBUFS'], () => receive(this.#socket));
      if (!messages) {
        this.#socket.close();
        this.#socket = this.#open();
        this.onOverflow();
        return false;
      }
      if (messages.length === 0) return true;
      for (const message of messages) this.onEvent(message);
    }
    return false;
  }

  close(): void {
    this.#socket.close();
  }

  #open(): Socket {
    const socket = new Socket(AF_NETLINK, SOCK_RAW);
    const mask = this.groups.reduce((bits, group) => bits + 2 ** (group - 1), 0);
    socket.setReceiveBuffer(1 << 20);
    socket.bind(Buffer.concat([uint32(AF_NETLINK), uint32(0), uint32(mask)]));
    socket.watch(() => this.drain(), { keepProcessAlive: false });
    return socket;
  }
}
