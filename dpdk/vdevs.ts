// What DPDK's virtual devices need in order to carry frames longer than Ethernet's.
import { UserError } from '../core/errors.ts';

const ETHERNET_MTU = 1500;
const MEMIF_SLOT_BYTES = 2048;

/** The device's arguments for this MTU, with buffers of `frameBytes`. */
export function fitVdev(vdev: string, mtu: number, frameBytes: number): string {
  // Its driver refuses a greater MTU. Left at this one, it ends each burst at the first longer frame.
  if (/^net_(tap|tun)/.test(vdev) && mtu > ETHERNET_MTU) {
    throw new UserError(
      `${JSON.stringify(vdev)} cannot take an MTU of ${mtu}. Lower mtu to ${ETHERNET_MTU}.`,
    );
  }
  // A frame that spans slots leaves "more follows" set on the first, and so garbles the next frame there.
  // The client chooses the size of the slots.
  const isMemifClient = vdev.startsWith('net_memif') && !/,role=(server|master)/.test(vdev);
  const needsSlots = isMemifClient && frameBytes > MEMIF_SLOT_BYTES && !vdev.includes(',bsize=');
  return needsSlots ? `${vdev},bsize=${frameBytes}` : vdev;
}
