// The entry point `maglev-lb/linux`: what a plugin needs from the kernel, and Node lacks. Importing it loads
// no native code. The first call into the kernel does.
export { type LocalAddress, localAddresses, watchLocalAddresses } from './interfaces.ts';
export { MarkedTun, type MarkedTunOptions } from './marked-tun.ts';
export { staysOnHost } from './route-lookup.ts';
export {
  controlOffset,
  domainOf,
  readSocketAddress,
  SOCK_DGRAM,
  SOCK_RAW,
  SOCK_STREAM,
  SOL_SOCKET,
  Socket,
  socketAddress,
} from './socket.ts';
export { codeOf, WOULD_BLOCK } from './system.ts';
