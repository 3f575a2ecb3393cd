// A connection to the admin server with no socket, for the test kit.
import { createServer } from 'node:http';
import { Duplex } from 'node:stream';
import { type Key, UserError } from 'maglev-lb';
import { adminRoutes } from './routes.ts';
import type { AdminServer } from './server.ts';

/** The server tells connections apart by their ports. */
let lastPort = 0;

/** What is written to one end is read from the other, and they close together. */
function joinedEnds(): Duplex[] {
  const ends: Duplex[] = [1, 0].map(
    (other) =>
      new Duplex({
        read() {},
        write(chunk, _, done) {
          ends[other].push(chunk);
          done();
        },
        final(done) {
          ends[other].push(null);
          done();
        },
        destroy(error, done) {
          // The other end first reads what it has been sent.
          setImmediate(() => ends[other].destroy());
          done(error);
        },
      }),
  );
  return ends;
}

/** Returns the client's end. The server treats it as a client on loopback, and takes `token` from it. */
export function connectInMemory(find: <Value>(key: Key<Value>) => Value | undefined, token: string): Duplex {
  const server = find(adminRoutes) as AdminServer | undefined;
  if (!server) throw new UserError('the admin plugin is off. Add admin() to plugins');
  const rules = { token, readOnlyToken: undefined, loopback: true, hosts: [] };
  const [client, accepted] = joinedEnds();
  const http = createServer();
  server.serveOn(http, rules);
  http.emit('connection', Object.assign(accepted, { remotePort: ++lastPort }));
  return client;
}
