import { existsSync } from 'node:fs';

import type { Obstacle } from './obstacle.ts';
import { listFolder, readText } from './sysfs.ts';

const PAGE_MEGABYTES = 2;

function folderOf(node: number | undefined, sysfs: string): string {
  return node === undefined
    ? `${sysfs}/kernel/mm/hugepages`
    : `${sysfs}/devices/system/node/node${node}/hugepages`;
}

/** On one NUMA node, or on all. */
export function freeHugeMegabytes(node?: number, sysfs = '/sys'): number {
  const folder = folderOf(node, sysfs);
  return listFolder(folder).reduce(
    (sum, size) =>
      sum + (Number(readText(`${folder}/${size}/free_hugepages`)) * Number(/\d+/.exec(size)?.[0])) / 1024,
    0,
  );
}

/** How to have so many megabytes free. */
export function hugePageRemedy(
  megabytes: number,
  node: number | undefined,
  sysfs: string,
): Pick<Obstacle, 'advice' | 'commands'> {
  const file = `${folderOf(node, sysfs)}/hugepages-2048kB/nr_hugepages`;
  if (!existsSync(file)) return { advice: 'Reserve some with hugepages= at boot' };
  const reserved = Number(readText(file));
  const more = Math.ceil((megabytes - freeHugeMegabytes(node, sysfs)) / PAGE_MEGABYTES);
  return {
    advice:
      PAGE_MEGABYTES * reserved >= megabytes
        ? 'Unless this balancer is what holds them, add more'
        : 'Reserve some',
    commands: [`echo ${reserved + more} > '${file}'`],
  };
}
