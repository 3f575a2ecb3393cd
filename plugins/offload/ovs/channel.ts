// An OpenFlow connection that makes one exchange at a time.
import { connect, type Socket } from 'node:net';
import { Refusal } from '../driver.ts';
import {
  Bundle,
  bundleAdd,
  bundleControl,
  describeError,
  encode,
  HEADER_BYTES,
  hello,
  type Message,
  Type,
  VERSION,
} from './openflow.ts';

const barrier: Message = { type: Type.barrierRequest, body: Buffer.alloc(0) };
/** One id does for all, as each exchange ends with a barrier. A failed commit names an earlier one's message. */
const XID = 1;
const MOST_REPLY_BYTES = 2 ** 28;
const WRONG_VERSION = 'it does not speak OpenFlow 1.4. Check the port, and the protocols of the bridge';

export interface ChannelOptions {
  /** Milliseconds to wait for an answer. */
  patience(): number;
  onClose(): void;
}

interface Exchange {
  readonly replies: Message[];
  bytes: number;
  finish(error?: Error): void;
}

export class Channel {
  readonly #socket: Socket;
  #unread: Buffer = Buffer.alloc(0);
  #exchange: Exchange | undefined;
  #failure: Error | undefined;

  constructor(
    host: string,
    port: number,
    private readonly options: ChannelOptions,
  ) {
    this.#socket = connect({ host, port, noDelay: true })
      .on('data', (data: Buffer) => this.#receive(data))
      .on('error', (error) => this.close(error.message))
      .on('close', () => this.close('it closed the connection'));
    this.#socket.write(encode(hello, 0));
  }

  /** Sends messages, and gives all that the switch answers to them. An error among those is a `Refusal`. */
  async ask(messages: readonly Message[]): Promise<Message[]> {
    if (this.#exchange) throw new Error('another exchange is under way');
    if (this.#failure) throw this.#failure;
    const replies: Message[] = [];
    const timer = setTimeout(() => this.close('it does not answer'), this.options.patience());
    await new Promise<void>((resolve, reject) => {
      this.#exchange = { replies, bytes: 0, finish: (error) => (error ? reject(error) : resolve()) };
      this.#socket.write(Buffer.concat([...messages, barrier].map((message) => encode(message, XID))));
    }).finally(() => {
      clearTimeout(timer);
      this.#exchange = undefined;
    });
    const error = replies.find(({ type }) => type === Type.error);
    if (error) throw new Refusal(describeError(error));
    return replies;
  }

  /** Makes all the changes, or none. */
  async commit(changes: readonly Message[]): Promise<void> {
    try {
      // The switch would commit the rest of a bundle of which it has refused a part.
      await this.ask([bundleControl(Bundle.open), ...changes.map(bundleAdd)]);
    } catch (error) {
      await this.ask([bundleControl(Bundle.discard)]).catch(() => {});
      throw error;
    }
    await this.ask([bundleControl(Bundle.commit)]);
  }

  close(reason = 'the connection is closed'): void {
    if (this.#failure) return;
    this.#failure = new Error(reason);
    this.#socket.destroy();
    this.#exchange?.finish(this.#failure);
    this.options.onClose();
  }

  #receive(data: Buffer): void {
    let unread = Buffer.concat([this.#unread, data]);
    while (unread.length >= HEADER_BYTES && !this.#failure) {
      const [version, type] = unread;
      const length = unread.readUInt16BE(2);
      // A hello carries the highest version that its sender has.
      if (length < HEADER_BYTES || (type === Type.hello ? version < VERSION : version !== VERSION)) {
        this.close(WRONG_VERSION);
      }
      if (this.#failure || length > unread.length) break;
      this.#handle({ type, body: unread.subarray(HEADER_BYTES, length) }, unread.readUInt32BE(4));
      unread = unread.subarray(length);
    }
    this.#unread = unread;
  }

  #handle(message: Message, xid: number): void {
    const exchange = this.#exchange;
    if (message.type === Type.echoRequest) {
      this.#socket.write(encode({ ...message, type: Type.echoReply }, xid));
    } else if (exchange && xid === XID) {
      exchange.replies.push(message);
      exchange.bytes += HEADER_BYTES + message.body.length;
      if (exchange.bytes > MOST_REPLY_BYTES) this.close('its answer does not end');
      if (message.type === Type.barrierReply) exchange.finish();
    }
  }
}
