import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { scratch } from '../test/support/command.ts';
import { checkNic } from './pci.ts';

const ADDRESS = '0000:3b:00.0';

/** A stand-in for /sys, with a NIC and CPU 3 on node 1, and huge pages on node 0. */
function check({ driver = 'vfio-pci', iommu = true, pages = 64, kind = '0x020000' }) {
  const { folder, path } = scratch();
  const device = `bus/pci/devices/${ADDRESS}`;
  const free = (node) => `devices/system/node/node${node}/hugepages/hugepages-2048kB/free_hugepages`;
  const files = {
    [`${device}/class`]: kind,
    [`${device}/numa_node`]: 1,
    ...(iommu && { [`${device}/iommu_group/type`]: 'DMA' }),
    ...(driver && { [`bus/pci/drivers/${driver}/bind`]: '' }),
    'devices/system/node/node1/cpu3/online': 1,
    [free(0)]: 1024,
    [free(1)]: pages,
  };
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), `${text}\n`);
  }
  if (driver) symlinkSync(`../../drivers/${driver}`, path(`${device}/driver`));
  return checkNic(ADDRESS, 100, [2, 3], folder);
}

test.each(['vfio-pci', 'mlx5_core'])('a NIC on %s is ready, and CPUs on another node are named', (driver) => {
  expect(check({ driver })).toEqual({ address: ADDRESS, node: 1, farCpus: [2] });
});

test.each([
  [{ kind: '0x010802' }, /is not a NIC/],
  [{ driver: 'ixgbe' }, /bound to ixgbe.*--bind=vfio-pci 0000:3b:00.0$/],
  [{ driver: '', iommu: false }, /bound to no driver.*no IOMMU/],
  [{ pages: 10 }, /100 MB of huge pages on NUMA node 1, and 20 MB are free. Add 40 .*node1/],
])('%j is refused with its remedy', (fault, message) => {
  expect(() => check(fault)).toThrow(message);
});
