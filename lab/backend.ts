import type { Address } from '../core/address.ts';
import { Agent } from './agent.ts';
import type { Host } from './host.ts';
import type { Service } from './service.ts';

/** A backend's host and servers. docs/lab.md lists what they answer. */
export class LabBackend {
  private agent: Agent | undefined;
  private decapsulate = true;

  constructor(
    readonly host: Host,
    readonly address: Address,
    private service: Service,
  ) {}

  /** Starts or restarts the servers. With `decapsulate: false`, they answer only direct requests. */
  async start({ decapsulate = true } = {}): Promise<void> {
    await this.kill();
    this.decapsulate = decapsulate;
    this.agent = new Agent(this.host);
    await this.serve(this.service);
  }

  /** Kills the servers and the tunnel endpoint. The host stays up, so it refuses connections. */
  async kill(): Promise<void> {
    await this.agent?.kill();
    this.agent = undefined;
  }

  /** Serves these VIPs too, and keeps its connections. */
  async serve(service: Service): Promise<void> {
    this.service = service;
    if (service.redirects) await this.host.exec(['nft', '-f', '-'], { input: service.redirects });
    await this.agent?.ask({
      kind: 'serve',
      address: this.address.text,
      service,
      decapsulate: this.decapsulate,
    });
  }
}
