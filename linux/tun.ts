import { closeSync, constants, openSync } from 'node:fs';
import { system } from './system.ts';

const TUNSETIFF = process.arch === 'ppc64' ? 0x800454ca : 0x400454ca;
const IFF_TUN = 0x0001;
const IFF_NO_PI = 0x1000;
const IFNAMSIZ = 16;
const IFREQ_SIZE = 40;

/** Makes a TUN device, which lasts until `fd` is closed. The kernel puts a free number in place of `%d`. */
export function openTun(pattern: string): { fd: number; name: string } {
  const fd = openSync('/dev/net/tun', constants.O_RDWR | constants.O_NONBLOCK);
  try {
    const request = Buffer.alloc(IFREQ_SIZE);
    request.write(pattern, 0, IFNAMSIZ - 1);
    request.writeUInt16LE(IFF_TUN | IFF_NO_PI, IFNAMSIZ);
    system().ioctl(fd, TUNSETIFF, request);
    return { fd, name: request.toString('utf8', 0, request.indexOf(0)) };
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
