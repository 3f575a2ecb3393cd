import { connect, type Server } from 'node:net';
import { pipeline } from 'node:stream';

/** Joins each connection to a listener from outside the lab to a port of this host. */
export function relay(server: Server, host: string, port: number): void {
  server.on('connection', (outer) => {
    outer.allowHalfOpen = true;
    pipeline(outer, connect({ host, port, allowHalfOpen: true }), outer, () => {});
  });
}
