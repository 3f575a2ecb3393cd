// Balancers that share an interface tell each other their VIPs. Each would get its own copy of a frame, so a
// VIP on two of them would have every packet sent twice. An abstract socket belongs to one network
// namespace, and goes with its process.
import { once } from 'node:events';
import { connect, createServer, type Server } from 'node:net';
import { json } from 'node:stream/consumers';
import { z } from 'zod';
import type { Vip } from '../../core/config/model.ts';
import { show } from '../../platform/wording.ts';

const PLACES = 64;
/** A sibling that is frozen does not answer, and forwards nothing meanwhile. */
const ANSWER_MILLISECONDS = 5000;

const serviceSchema = z.object({
  match: z.string(),
  protocols: z.array(z.string()),
  ports: z.array(z.object({ first: z.number(), last: z.number() })),
});
const answerSchema = z.object({ pid: z.number(), isServing: z.boolean(), services: z.array(serviceSchema) });
type Service = z.output<typeof serviceSchema>;

function serviceOf({ match, protocols, ports }: Vip): Service {
  const text = match.kind === 'prefix' ? match.prefix.text : `${match.group.name} + ${match.suffix.text}`;
  return { match: text, protocols: [...protocols], ports: [...ports] };
}

function overlap(a: Service, b: Service): boolean {
  return (
    a.protocols.some((protocol) => b.protocols.includes(protocol)) &&
    a.ports.some((one) => b.ports.some((other) => one.first <= other.last && other.first <= one.last))
  );
}

export class Siblings {
  private server: Server | undefined;
  private place = PLACES;
  private vips: readonly Vip[] = [];
  private isServing = false;

  constructor(private readonly port: { readonly name: string; readonly index: number }) {}

  /** Makes these VIPs known as ours. Says so if a sibling has one of them already. */
  async take(vips: readonly Vip[]): Promise<string | undefined> {
    this.vips = vips;
    this.server ??= await this.listen();
    const others = Array.from({ length: PLACES }, (_, place) => place).filter(
      (place) => place !== this.place,
    );
    const clash = (await Promise.all(others.map((place) => this.clashWith(place)))).find(Boolean);
    this.isServing ||= clash === undefined;
    return clash;
  }

  close(): void {
    this.server?.close();
  }

  private pathOf(place: number): string {
    return `\0maglev-lb/interface/${this.port.index}/${place}`;
  }

  private async listen(): Promise<Server | undefined> {
    for (let place = 0; place < PLACES; place++) {
      const server = createServer((socket) => {
        const answer = { pid: process.pid, isServing: this.isServing, services: this.vips.map(serviceOf) };
        socket.on('error', () => {}).setTimeout(ANSWER_MILLISECONDS, () => socket.destroy());
        socket.unref().end(JSON.stringify(answer));
      });
      server.maxConnections = PLACES;
      const listening = once(server.listen(this.pathOf(place)).unref(), 'listening');
      if (!(await listening.catch(() => false))) continue;
      this.place = place;
      return server.on('error', () => {});
    }
    return undefined;
  }

  private async clashWith(place: number): Promise<string | undefined> {
    const socket = connect(this.pathOf(place)).setTimeout(ANSWER_MILLISECONDS, () => socket.destroy());
    const answer = await json(socket).catch(() => undefined);
    const other = answer === undefined ? undefined : answerSchema.safeParse(answer).data;
    // Of two that start together, the one in the first place goes on.
    if (!other || (!other.isServing && (this.isServing || place > this.place))) return undefined;
    const byMatch = new Map<string, Service[]>();
    for (const service of other.services) {
      if (!byMatch.get(service.match)?.push(service)) byMatch.set(service.match, [service]);
    }
    const vip = this.vips.find((each) => {
      const own = serviceOf(each);
      return byMatch.get(own.match)?.some((service) => overlap(own, service));
    });
    return (
      vip &&
      `another balancer (process ${other.pid}) serves the VIP ${show(vip.name)} on ${this.port.name}, so its packets would be sent twice`
    );
  }
}
