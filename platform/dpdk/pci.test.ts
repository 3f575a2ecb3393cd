import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { scratch } from '../../dev/test/support/command.ts';
import { ObstacleError } from './obstacle.ts';
import { examineNic } from './pci.ts';

const ADDRESS = '0000:3b:00.0';

/** A stand-in for /sys, with a NIC and CPU 3 on node 1, and huge pages on node 0. */
function check({ driver = 'vfio-pci', iommu = true, pages = 64, kind = '0x020000' }) {
  const { folder, path } = scratch();
  const device = `bus/pci/devices/${ADDRESS}`;
  const free = (node) => `devices/system/node/node${node}/hugepages/hugepages-2048kB/free_hugepages`;
  const files = {
    [`${device}/class`]: kind,
    [`${device}/numa_node`]: 1,
    ...(iommu && { 'kernel/iommu_groups/none/type': 'DMA' }),
    ...(driver && { [`bus/pci/drivers/${driver}/bind`]: '' }),
    'devices/system/node/node1/cpu3/online': 1,
    [free(0)]: 1024,
    [free(1)]: pages,
    [free(1).replace('free_', 'nr_')]: pages,
    [`${device}/iommu/intel-iommu/cap`]: 'd2008c22260206',
  };
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), `${text}\n`);
  }
  if (driver) symlinkSync(`../../drivers/${driver}`, path(`${device}/driver`));
  if (iommu) symlinkSync(path('kernel/iommu_groups/none'), path(`${device}/iommu_group`));
  return examineNic(ADDRESS, 100, [2, 3], folder);
}

test.each([
  ['vfio-pci', { isShared: false, addressBits: 39 }],
  ['mlx5_core', { isShared: true, addressBits: undefined }],
])('a NIC on %s is ready, and CPUs on another node are named', (driver, more) => {
  const { obstacles, ...nic } = check({ driver });
  expect(nic).toEqual({ address: ADDRESS, node: 1, farCpus: [2], ...more });
  // Those depend on who runs the test.
  expect(obstacles.filter(({ check }) => check !== 'privileges')).toEqual([]);
});

test.each([
  [{ kind: '0x010802' }, /is not a NIC/],
  [
    { driver: 'ixgbe' },
    /bound to ixgbe.*echo vfio-pci > \S+driver_override && echo 0000:3b:00.0 > \S+unbind/,
  ],
  [{ driver: '', iommu: false }, /bound to no driver.*no IOMMU.*modprobe uio_pci_generic/],
  [{ pages: 10 }, /100 MB of huge pages on NUMA node 1, and 20 MB are free. Reserve some: echo 50 > .*node1/],
])('%j is refused with its remedy', (fault, message) => {
  const obstacle = check(fault).obstacles.find(({ check }) => check !== 'privileges');
  expect(new ObstacleError(obstacle).message).toMatch(message);
});
