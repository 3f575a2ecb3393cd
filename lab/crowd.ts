import type { Census } from './agent/crowd.ts';
import { Agent } from './agent.ts';
import type { Host } from './host.ts';

/** TCP connections from a host that each make a request every second, until `close`. */
export interface Crowd {
  /** Has every connection exchange data now, and counts which work and which have ever broken. */
  census(): Promise<Census>;
  close(): Promise<void>;
}

export async function openCrowd(host: Host, address: string, count: number, port = 80): Promise<Crowd> {
  const agent = new Agent(host);
  const census = (): Promise<Census> => agent.ask({ kind: 'crowd', address, port, count }) as Promise<Census>;
  await census();
  return { census, close: () => agent.kill() };
}
