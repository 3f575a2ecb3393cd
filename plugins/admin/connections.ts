// Bounds what clients hold, in such a way that a new client always gets in.
import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

const MOST_CONNECTIONS = 256;
/** Requests that one client has sent ahead of its answers. */
const MOST_PIPELINED = 128;
const MOST_UNREAD_BYTES = 128 * 2 ** 20;

interface Connection {
  readonly socket: Socket;
  /** The one being answered comes first. */
  readonly responses: Set<ServerResponse>;
  group: Set<Connection>;
}

/** A TLS socket and the TCP socket under it are different objects with the same ends. */
function endsOf({ localAddress, remoteAddress, remotePort }: Socket): string {
  return `${localAddress} ${remoteAddress} ${remotePort}`;
}

/**
 * At the limit, the largest group loses its oldest connection. So a crowd pushes out only its own kind:
 * idle connections end no scrape, and answers that nobody reads end no capture or reload.
 */
export class Connections {
  private readonly byEnds = new Map<string, Connection>();
  /** In a handshake, in the middle of the headers, or between requests. */
  private readonly idle = new Set<Connection>();
  private readonly reading = new Set<Connection>();
  private readonly authorized = new Set<Connection>();

  add(socket: Socket): void {
    if (socket.remotePort === undefined) return void socket.destroy();
    const groups = [this.idle, this.reading, this.authorized];
    if (groups.reduce((sum, { size }) => sum + size, 0) >= MOST_CONNECTIONS) {
      const [[oldest]] = groups.sort((a, b) => b.size - a.size);
      this.end(oldest);
    }
    const ends = endsOf(socket);
    const connection: Connection = { socket, responses: new Set(), group: this.idle };
    this.byEnds.set(ends, connection);
    this.idle.add(connection);
    socket.once('close', () => {
      connection.group.delete(connection);
      if (this.byEnds.get(ends) === connection) this.byEnds.delete(ends);
    });
  }

  /** Waits until the client has taken its earlier answers. False if it has lost its connection. */
  async turnOf(response: ServerResponse): Promise<boolean> {
    const connection = this.byEnds.get(endsOf(response.req.socket));
    if (!connection || connection.socket.destroyed) return false;
    const { responses } = connection;
    if (responses.add(response).size > MOST_PIPELINED) {
      this.end(connection);
      return false;
    }
    response.once('close', () => {
      responses.delete(response);
      if (responses.size === 0) this.move(connection, this.idle);
    });
    if (!response.socket) await once(response, 'socket');
    this.move(connection, this.reading);
    return true;
  }

  /** The request that is being answered carried the token. */
  authorize(response: ServerResponse): void {
    const connection = this.byEnds.get(endsOf(response.req.socket));
    if (connection) this.move(connection, this.authorized);
  }

  /** Ends the oldest connections whose answers lie unread, until the rest fit in memory or one is left. */
  shedUnread(): void {
    const unreadOf = ({ responses: [first] }: Connection): number => first?.writableLength ?? 0;
    const behind = [...this.reading, ...this.authorized].filter((each) => unreadOf(each) > 0);
    let unread = behind.reduce((sum, each) => sum + unreadOf(each), 0);
    for (const connection of behind.slice(0, -1)) {
      if (unread <= MOST_UNREAD_BYTES) return;
      unread -= unreadOf(connection);
      this.end(connection);
    }
  }

  close(): void {
    for (const connection of this.byEnds.values()) this.end(connection);
  }

  private move(connection: Connection, group: Set<Connection>): void {
    if (connection.group.delete(connection)) connection.group = group.add(connection);
  }

  private end(connection: Connection): void {
    connection.group.delete(connection);
    connection.socket.destroy();
  }
}
