// What the plugin's unit tests share.
import type { Log, LogFields } from 'maglev-lb';
import { parsePrefix } from 'maglev-lb';
import { logTo } from '../../platform/log.ts';
import type { Routes } from './announced.ts';
import type { Policy } from './attributes.ts';
import type { Clock } from './clock.ts';
import { encodeOpen, type Open } from './open.ts';

/** A clock that moves only when told to. */
export class ManualClock implements Clock {
  random = (): number => 1;
  #now = 0;
  readonly #waiting = new Set<{ due: number; action: () => void }>();

  get timers(): number {
    return this.#waiting.size;
  }

  now(): number {
    return this.#now;
  }

  after(milliseconds: number, action: () => void): () => void {
    const entry = { due: this.#now + milliseconds, action };
    this.#waiting.add(entry);
    return () => this.#waiting.delete(entry);
  }

  advance(milliseconds: number): void {
    const end = this.#now + milliseconds;
    for (;;) {
      const next = [...this.#waiting].sort((a, b) => a.due - b.due).at(0);
      if (!next || next.due > end) break;
      this.#waiting.delete(next);
      this.#now = next.due;
      next.action();
    }
    this.#now = end;
  }
}

export function recordingLog(lines: LogFields[]): Log {
  return logTo((_, message, fields) => void lines.push({ message, ...fields }));
}

export function hex(text: string): Buffer {
  return Buffer.from(text.replaceAll(/\s/g, ''), 'hex');
}

/** A whole message around a body in hexadecimal. */
export function message(type: number, body = ''): Buffer {
  const length = 19 + hex(body).length;
  return Buffer.concat([Buffer.alloc(16, 0xff), Buffer.from([length >> 8, length, type]), hex(body)]);
}

export const KEEPALIVE: Buffer = message(4);

export function routerOpen(changes: Partial<Open> = {}): Buffer {
  return encodeOpen({
    asn: 65000,
    holdSeconds: 90,
    routerId: 1,
    families: [4, 6],
    fourByteAsn: true,
    ...changes,
  });
}

export function routes(...prefixes: string[]): Routes {
  return new Map(prefixes.map(parsePrefix).map((prefix) => [prefix.text, prefix]));
}

export const plainPolicy: Policy = {
  communities: [],
  largeCommunities: [],
  med: undefined,
  localPreference: 100,
  prepend: 0,
};

/** Splits what was written into messages. */
export function messagesIn(bytes: Buffer): Buffer[] {
  const messages: Buffer[] = [];
  for (let at = 0; at < bytes.length; at += bytes.readUInt16BE(at + 16)) {
    messages.push(bytes.subarray(at, at + bytes.readUInt16BE(at + 16)));
  }
  return messages;
}
