// Fits the arguments of DPDK's virtual devices to the MTU, and to the version of DPDK.
import { ObstacleError } from './obstacle.ts';

const ETHERNET_MTU = 1500;
const MEMIF_SLOT_BYTES = 2048;
const FIRST_RELEASE_WITH_MEMBER = 2311;
/** memif's zero-copy mode needs `--single-file-segments`, which this one refuses beside `--no-huge`. */
const FIRST_RELEASE_TO_NEED_HUGE_PAGES = 2511;
const ZERO_COPY = /(?<=^net_memif.*),zero-copy=yes/;

/** The device's arguments for this MTU, with buffers of `frameBytes`. */
export function fitVdev(vdev: string, mtu: number, frameBytes: number): string {
  // Its driver refuses a greater MTU. Left at this one, it ends each burst at the first longer frame.
  if (/^net_(tap|tun)/.test(vdev) && mtu > ETHERNET_MTU) {
    const problem = `${JSON.stringify(vdev)} cannot take an MTU of ${mtu}`;
    throw new ObstacleError({ check: 'mtu', problem, advice: `Lower mtu to ${ETHERNET_MTU}` });
  }
  // A frame that spans slots leaves "more follows" set on the first, and so garbles the next frame there.
  // The client chooses the size of the slots.
  const isMemifClient = vdev.startsWith('net_memif') && !/,role=(server|master)/.test(vdev);
  const needsSlots = isMemifClient && frameBytes > MEMIF_SLOT_BYTES && !vdev.includes(',bsize=');
  return needsSlots ? `${vdev},bsize=${frameBytes}` : vdev;
}

/** DPDK renamed a bond's `slave` to `member`. A config may have either, so that it outlasts an upgrade. */
export function spellBond(vdev: string, release: number): string {
  if (!/^(net_bonding|eth_bond)/.test(vdev)) return vdev;
  return vdev.replace(/,(slave|member)=/g, release >= FIRST_RELEASE_WITH_MEMBER ? ',member=' : ',slave=');
}

/** Whether this is a memif that asks for zero-copy mode, and can have it in ordinary memory. */
export function isZeroCopyAnywhere(vdev: string, release: number): boolean {
  return ZERO_COPY.test(vdev) && release < FIRST_RELEASE_TO_NEED_HUGE_PAGES;
}

/** The device's arguments for a pool that is not in huge pages. */
export function fitOrdinaryMemory(vdev: string, release: number): string {
  return isZeroCopyAnywhere(vdev, release) ? vdev : vdev.replace(ZERO_COPY, '');
}
