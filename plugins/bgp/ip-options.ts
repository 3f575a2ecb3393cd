import type { Socket } from 'maglev-lb/linux';
import type { Family } from './message.ts';

export const MAX_TTL = 255;

const SOL_IP = 0;
const SOL_IPV6 = 41;

/** DSCP CS6, which routers queue ahead of the traffic that we balance. */
const NETWORK_CONTROL = 0xc0;

/** Linux's numbers for the socket options of each family. `ttlMessage` is a control message's type. */
export const ipOptions = {
  4: { level: SOL_IP, trafficClass: 1, ttl: 2, minTtl: 21, receiveTtl: 12, ttlMessage: 2 },
  6: { level: SOL_IPV6, trafficClass: 67, ttl: 16, minTtl: 73, receiveTtl: 51, ttlMessage: 52 },
} as const;

export function markAsControl(socket: Socket, family: Family, ttl: number): void {
  const options = ipOptions[family];
  socket.setOption(options.level, options.trafficClass, NETWORK_CONTROL);
  socket.setOption(options.level, options.ttl, ttl);
}
