// What Linux's network drivers need of an XDP program and its sockets, by their source.
import { release } from 'node:os';
import { driverOf, receiveQueuesOf } from '../linux/ethtool.ts';
import type { Obstacle } from './obstacle.ts';

/** The kernel keeps 256 bytes of a chunk, and a frame has up to 22 before its packet. */
const SMALL_CHUNK = { bytes: 2048, mtu: 1770 };
/** Above about this MTU, drivers split a frame over pages. */
const LARGE_CHUNK = { bytes: 4096, mtu: 3000 };
const FIRST_LINUX_WITH_PIECES = '6.6';
export const MOST_SOCKETS = 256;

/** In zero-copy mode these round what is left of a chunk down to whole kilobytes, and drop any longer frame. */
const ROUNDING_DRIVERS = ['ixgbe', 'igb', 'igc'];
/** They hand the program to another device, whose frames a socket on this one never gets. */
const STACKED_DRIVERS = ['bonding', 'team', 'hv_netvsc'];
/** Their frames may come from a kernel that left the checksum to hardware. */
const SOFTWARE_DRIVERS = ['veth', 'tun', 'vif', 'virtio_net'];
const DRIVERS_WITHOUT_XDP = ['e1000', 'e1000e', 'bridge', 'macvlan', '802.1Q VLAN Support'];
const FIRST_LINUX_WITH_VMXNET3 = '6.6';

const DO_WITHOUT = "Set driver: 'af_packet'";

export interface XdpInterface {
  readonly name: string;
  readonly driver: string;
  readonly mtu: number;
  readonly queues: number;
  readonly mostQueues: number;
  /** The kernel's release. */
  readonly linux: string;
}

export function readXdpInterface(name: string, mtu: number): XdpInterface {
  return { name, mtu, driver: driverOf(name), ...receiveQueuesOf(name), linux: release() };
}

export function socketSettingsFor({ driver, mtu }: XdpInterface): {
  chunkBytes: number;
  inPieces: boolean;
  finishChecksums: boolean;
} {
  const isLarge = mtu > SMALL_CHUNK.mtu || ROUNDING_DRIVERS.includes(driver);
  return {
    chunkBytes: (isLarge ? LARGE_CHUNK : SMALL_CHUNK).bytes,
    inPieces: mtu > LARGE_CHUNK.mtu,
    finishChecksums: SOFTWARE_DRIVERS.includes(driver),
  };
}

function obstacle(problem: string, advice: string, ...commands: string[]): Obstacle {
  return { check: 'driver', problem, advice, commands };
}

/** Why the port must not try, though the kernel might let it. */
export function reasonNotToTry({ name, driver, queues }: XdpInterface): Obstacle | undefined {
  if (STACKED_DRIVERS.includes(driver))
    return obstacle(`the ${driver} driver cannot feed an AF_XDP socket`, DO_WITHOUT);
  if (queues <= MOST_SOCKETS) return undefined;
  const problem = `${name} has more than ${MOST_SOCKETS} receive queues`;
  return obstacle(problem, 'Give it fewer', `ethtool -L ${name} combined ${MOST_SOCKETS}`);
}

/** Why the kernel will refuse, as far as can be told without asking it. Asking restarts some NICs. */
export function expectedRefusal(link: XdpInterface): Obstacle | undefined {
  const { name, driver, mtu, queues, mostQueues, linux } = link;
  const isBefore = (version: string): boolean => linux.localeCompare(version, 'en', { numeric: true }) < 0;
  if (DRIVERS_WITHOUT_XDP.includes(driver) || (driver === 'vmxnet3' && isBefore(FIRST_LINUX_WITH_VMXNET3)))
    return obstacle(`the driver of ${name}, ${driver}, has no XDP`, DO_WITHOUT);
  if (mtu > LARGE_CHUNK.mtu && isBefore(FIRST_LINUX_WITH_PIECES)) {
    const problem = `${name} has an MTU of ${mtu}, and above ${LARGE_CHUNK.mtu} AF_XDP needs Linux ${FIRST_LINUX_WITH_PIECES}`;
    return obstacle(
      problem,
      `${DO_WITHOUT}, or lower the MTU`,
      `ip link set dev ${name} mtu ${LARGE_CHUNK.mtu}`,
    );
  }
  if (driver === 'ena' && 2 * queues > mostQueues) {
    const problem = `the ena driver keeps half of its ${mostQueues} queues for XDP, and ${name} uses ${queues}`;
    if (mostQueues < 2) return obstacle(problem, DO_WITHOUT);
    return obstacle(problem, 'Give it fewer', `ethtool -L ${name} combined ${mostQueues >> 1}`);
  }
  return undefined;
}
