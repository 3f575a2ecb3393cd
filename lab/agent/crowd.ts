// Many TCP connections to one address, which stay open and keep exchanging data.
import { connect, type Socket } from 'node:net';

export interface CrowdRequest {
  readonly address: string;
  readonly port: number;
  readonly count: number;
}

export interface Census {
  /** Working connections, by their backend's address. */
  readonly backends: Record<string, number>;
  readonly broken: { readonly backend: string | undefined; readonly reason: string }[];
}

/** Milliseconds between an answer and the next request. */
const PAUSE = 1000;
/** A connection that gets no answer for this long counts as broken. */
const PATIENCE = 60_000;
const OPENED_AT_ONCE = 50;

class Connection {
  backend: string | undefined;
  broken: string | undefined;
  private readonly socket: Socket;
  private readonly pause: NodeJS.Timeout;
  private received = '';
  private exchange: Promise<void> | undefined;
  private finish: () => void = () => {};

  constructor({ address, port }: CrowdRequest) {
    this.socket = connect({ host: address, port, timeout: PATIENCE })
      .setEncoding('latin1')
      .on('data', (text: string) => this.read(text))
      .on('error', (error: NodeJS.ErrnoException) => this.break(error.code ?? error.message))
      .on('timeout', () => this.break('no answer'))
      .on('close', () => this.break('closed'));
    this.pause = setTimeout(() => this.ask(), PAUSE);
  }

  /** Resolves when a request that is sent from now on has its answer, or the connection has broken. */
  async prove(): Promise<void> {
    await this.exchange;
    await this.ask();
  }

  private ask(): Promise<void> | undefined {
    if (this.broken !== undefined) return undefined;
    this.exchange ??= new Promise((resolve) => {
      this.finish = resolve;
      this.socket.write('GET / HTTP/1.1\r\nhost: lab\r\n\r\n');
    });
    return this.exchange;
  }

  private read(text: string): void {
    this.received += text;
    const backend = /Hello from (\S+)\n$/.exec(this.received)?.[1];
    if (backend === undefined) return;
    this.backend = backend;
    this.received = '';
    this.exchange = undefined;
    this.pause.refresh();
    this.finish();
  }

  private break(reason: string): void {
    this.broken ??= reason;
    this.socket.destroy();
    this.finish();
  }
}

const connections: Connection[] = [];

/** Opens connections up to the count. Then each one exchanges data once more, and all are counted. */
export async function crowd(request: CrowdRequest): Promise<Census> {
  const open = async (): Promise<void> => {
    while (connections.length < request.count) {
      const connection = new Connection(request);
      connections.push(connection);
      await connection.prove();
    }
  };
  await Promise.all(connections.map((connection) => connection.prove()));
  await Promise.all(Array.from({ length: OPENED_AT_ONCE }, open));
  const census: Census = { backends: {}, broken: [] };
  for (const { backend, broken } of connections) {
    if (broken !== undefined) census.broken.push({ backend, reason: broken });
    else if (backend) census.backends[backend] = (census.backends[backend] ?? 0) + 1;
  }
  return census;
}
