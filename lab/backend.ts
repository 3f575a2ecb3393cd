import type { Address } from '../platform/address.ts';
import type { Agent } from './agent.ts';
import { type Host, namespaceFile } from './namespace.ts';
import type { Service } from './service.ts';

/** A backend's host and servers. docs/start/lab.md lists what they answer. */
export class LabBackend {
  private isRunning = true;
  private decapsulate = true;

  constructor(
    readonly host: Host,
    readonly address: Address,
    private service: Service,
    private readonly agent: Agent,
  ) {}

  /** Starts or restarts the servers. With `decapsulate: false`, they answer only direct requests. */
  async start({ decapsulate = true } = {}): Promise<void> {
    await this.kill();
    this.isRunning = true;
    this.decapsulate = decapsulate;
    await this.serve(this.service);
  }

  /** Closes the tunnel endpoint, the servers and their connections. The host stays up, and refuses more. */
  async kill(): Promise<void> {
    this.isRunning = false;
    await this.agent.ask({ kind: 'stop', namespaceFile: namespaceFile(this.host.name) });
  }

  /** Serves these VIPs too, and keeps its connections. */
  async serve(service: Service): Promise<void> {
    this.service = service;
    if (service.redirects) await this.host.exec(['nft', '-f', '-'], { input: service.redirects });
    if (!this.isRunning) return;
    await this.agent.ask({
      kind: 'serve',
      namespaceFile: namespaceFile(this.host.name),
      address: this.address.text,
      service,
      decapsulate: this.decapsulate,
    });
  }
}
