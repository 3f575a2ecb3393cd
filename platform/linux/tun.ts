import { closeSync, constants, openSync } from 'node:fs';
import { system } from './system.ts';

const TUNSETIFF = process.arch === 'ppc64' ? 0x800454ca : 0x400454ca;
const TUNSETCARRIER = TUNSETIFF + 24;
const IFF_TUN = 0x0001;
const IFF_TAP = 0x0002;
const IFF_NO_PI = 0x1000;
const IFNAMSIZ = 16;
const IFREQ_SIZE = 40;

/** Makes a TUN device, which lasts until `fd` is closed. The kernel puts a free number in place of `%d`. */
export function openTun(pattern: string): { fd: number; name: string } {
  return openDevice(pattern, IFF_TUN);
}

/** As `openTun`, for Ethernet frames. A persistent device of that name is joined, and outlasts `fd`. */
export function openTap(pattern: string): { fd: number; name: string } {
  return openDevice(pattern, IFF_TAP);
}

/** Does nothing if the device has been deleted. */
export function setCarrier(fd: number, on: boolean): void {
  try {
    system().ioctl(fd, TUNSETCARRIER, Int32Array.of(Number(on)));
  } catch {
    // Node has no name for the error, EBADFD.
  }
}

function openDevice(pattern: string, kind: number): { fd: number; name: string } {
  const fd = openSync('/dev/net/tun', constants.O_RDWR | constants.O_NONBLOCK);
  try {
    const request = Buffer.alloc(IFREQ_SIZE);
    request.write(pattern, 0, IFNAMSIZ - 1);
    request.writeUInt16LE(kind | IFF_NO_PI, IFNAMSIZ);
    system().ioctl(fd, TUNSETIFF, request);
    return { fd, name: request.toString('utf8', 0, request.indexOf(0)) };
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
