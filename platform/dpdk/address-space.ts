// Finds DPDK a place that a narrow IOMMU can reach.
//
// Under VFIO a NIC uses the process's own addresses. DPDK reserves room for its memory from 4 GB up, and if anything
// is in the way it takes what the kernel offers, near 2^47. V8 scatters its pages at random, so one often is.
import { listFolder, readText } from './sysfs.ts';

const GIGABYTE = 2 ** 30;
const LOWEST = 4 * GIGABYTE;
/** An IOMMU this wide reaches every address of a process. */
const PROCESS_BITS = 47;
/** For each page size on each NUMA node: DPDK's RTE_MAX_MEM_MB_PER_TYPE, and room to align its lists. */
const RESERVED_FOR_EACH = 68 * GIGABYTE;

/** The start of the lowest free range of so many bytes that ends below the limit. `maps` is as /proc gives it. */
export function findFreeRange(maps: string, bytes: number, limit: number): number | undefined {
  let start = LOWEST;
  for (const [, from, to] of maps.matchAll(/^([\da-f]+)-([\da-f]+)/gm)) {
    if (Number.parseInt(from, 16) >= start + bytes) break;
    start = Math.max(start, GIGABYTE * Math.ceil(Number.parseInt(to, 16) / GIGABYTE));
  }
  return start + bytes <= limit ? start : undefined;
}

export interface Placement {
  readonly hugePages: boolean;
  /** Unset, DPDK chooses. */
  readonly baseAddress?: number;
}

/** Where there is no room for huge pages, ordinary memory does: DPDK then reserves only what it uses. */
export function placeMemory(addressBits: number, megabytes: number): Placement {
  if (addressBits >= PROCESS_BITS) return { hugePages: true };
  const nodes = listFolder('/sys/devices/system/node').filter((name) => /^node\d/.test(name)).length || 1;
  const reserved = nodes * listFolder('/sys/kernel/mm/hugepages').length * RESERVED_FOR_EACH;
  const find = (bytes: number): number | undefined =>
    findFreeRange(readText('/proc/self/maps'), bytes, 2 ** addressBits);
  const baseAddress = find(reserved);
  if (baseAddress !== undefined) return { hugePages: true, baseAddress };
  return { hugePages: false, baseAddress: find(megabytes * 2 ** 20 + GIGABYTE) };
}
