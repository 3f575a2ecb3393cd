// The controller's half: checks a mark, and tells its receiver what became of the packet.
import { createSocket, type Socket } from 'node:dgram';
import { hostname } from 'node:os';
import {
  type Address,
  addressFromBytes,
  type Controller,
  Flag,
  Ipv4Field,
  Ipv6Field,
  prefixContains,
} from 'maglev-lb';
import type { RecordedJourney } from '../inspect/index.ts';
import type { TracerOptions } from './options.ts';
import { isTunnel } from './spotter.ts';
import { type Hop, type Mark, parseMark, type Refusal, writeReport } from './wire.ts';

/** Anyone can send a mark, so each kind of complaint is logged this seldom. */
const LOG_MILLISECONDS = 10_000;

const COMPLAINTS: Readonly<Record<Refusal | 'receiver' | 'rate' | 'send', string>> = {
  malformed: 'its mark is malformed',
  'unknown-version': 'its mark is of a version that this balancer does not know',
  unsigned: 'its mark is not signed. Give maglev trace the key',
  'bad-signature': 'its mark is signed with another key',
  receiver: 'its receiver is not in receivers',
  rate: 'reports are past their rate',
  send: 'the report could not be sent',
};

function tunnelSourceOf(packet: Buffer): string | undefined {
  const isIpv4 = packet[0] >> 4 === 4;
  if (!isTunnel(packet[isIpv4 ? Ipv4Field.protocol : Ipv6Field.nextHeader])) return undefined;
  const field = isIpv4 ? Ipv4Field : Ipv6Field;
  return addressFromBytes(packet.subarray(field.source, field.destination)).text;
}

export class Reporter {
  private readonly sockets = new Map<number, Socket>();
  private readonly loggedAt = new Map<string, number>();
  /** When each report of the last second was sent. */
  private readonly recent: number[] = [];

  constructor(
    private readonly controller: Controller<TracerOptions>,
    /** This balancer's tunnel addresses. */
    private readonly sources: () => readonly Address[],
    private readonly key: string | undefined,
    private readonly onHop: (hop: Hop) => void,
  ) {}

  report({ journey, packet, note: flags }: RecordedJourney, thread: number): void {
    const { controller } = this;
    const { receivers, rate, name = hostname() } = controller.optionsIn(controller.config);
    const mark = parseMark(packet, this.key);
    if (typeof mark === 'string') {
      this.complain(mark);
    } else if (!receivers.some((prefix) => prefixContains(prefix, mark.receiver))) {
      this.complain('receiver', mark);
    } else if (!this.isWithin(rate)) {
      this.complain('rate', mark);
    } else {
      this.send(mark, {
        id: mark.id,
        piece: mark.piece,
        balancer: name,
        addresses: this.sources().map(({ text }) => text),
        shard: controller.config.shard,
        thread,
        tunnelFrom: tunnelSourceOf(packet),
        fromThread: (flags & Flag.handedOver) !== 0 || undefined,
        ...journey,
      });
    }
  }

  close(): void {
    for (const socket of this.sockets.values()) socket.close();
    this.sockets.clear();
  }

  private isWithin(rate: number): boolean {
    const now = performance.now();
    while (this.recent[0] <= now - 1000) this.recent.shift();
    if (this.recent.length >= rate) return false;
    this.recent.push(now);
    return true;
  }

  private send(mark: Mark, hop: Hop): void {
    const { family, text } = mark.receiver;
    const onError = (error: Error | null): void => {
      if (error) this.complain('send', mark, error.message);
    };
    const socket =
      this.sockets.get(family) ??
      createSocket(family === 4 ? 'udp4' : 'udp6')
        .on('error', onError)
        .unref();
    this.sockets.set(family, socket);
    socket.send(writeReport(hop, this.key), mark.port, text, onError);
    this.onHop(hop);
  }

  private complain(kind: keyof typeof COMPLAINTS, mark?: Mark, error?: string): void {
    const now = performance.now();
    if (now - (this.loggedAt.get(kind) ?? -Infinity) < LOG_MILLISECONDS) return;
    this.loggedAt.set(kind, now);
    this.controller.log.warn(`a trace got no report: ${COMPLAINTS[kind]}`, {
      receiver: mark?.receiver.text,
      error,
    });
  }
}
