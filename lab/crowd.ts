import type { FlowReport, FlowSetup } from './agent/crowd.ts';
import { Agent } from './agent.ts';
import type { Host } from './host.ts';

export interface Census {
  /** Working flows, by their backend's address. */
  readonly backends: Record<string, number>;
  readonly broken: { readonly backend: string | undefined; readonly reason: string }[];
}

/** Flows from a host that each make a request every second, until `close`. */
export class Crowd {
  private readonly agent: Agent;

  constructor(host: Host) {
    this.agent = new Agent(host);
  }

  /** Adds flows, and ends others by their ids. */
  async change(open: readonly FlowSetup[], close: readonly number[] = []): Promise<void> {
    await this.agent.ask({ kind: 'crowd', open, close });
  }

  /** Has every flow exchange data now, and tells how each stands. */
  callRoll(): Promise<FlowReport[]> {
    return this.agent.ask({ kind: 'roll' }) as Promise<FlowReport[]>;
  }

  /** A roll call, added up. */
  async census(): Promise<Census> {
    const census: Census = { backends: {}, broken: [] };
    for (const { backend, broken } of await this.callRoll()) {
      if (broken !== undefined) census.broken.push({ backend, reason: broken });
      else if (backend) census.backends[backend] = (census.backends[backend] ?? 0) + 1;
    }
    return census;
  }

  close(): Promise<void> {
    return this.agent.kill();
  }
}

/** Opens this many TCP connections to one address. */
export async function openCrowd(host: Host, address: string, count: number, port = 80): Promise<Crowd> {
  const crowd = new Crowd(host);
  await crowd.change(Array.from({ length: count }, (_, id) => ({ id, address, port, protocol: 'tcp' })));
  await crowd.callRoll();
  return crowd;
}
