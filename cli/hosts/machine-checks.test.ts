// These faults cannot be planted in a namespace, so the tests make up the files that show them.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { examineNic } from '../../platform/dpdk/pci.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { checkNic } from './device-checks.ts';
import { checkHugePages, checkNetworkd } from './machine-checks.ts';

const scratch = scratchFolder();
const NIC = '0000:3b:00.0';

function tree(files) {
  const root = mkdtempSync(join(scratch, 'a root-'));
  const write = (path, text) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  };
  for (const [path, text] of Object.entries(files)) write(path, text);
  /** Does the kernel's part: pages that were added become free. */
  const grant = (folder, used) =>
    write(
      `${folder}/free_hugepages`,
      Number(readFileSync(join(root, folder, 'nr_hugepages'), 'utf8')) - used,
    );
  return { root, write, grant };
}

const mend = ({ commands }) => execFileSync('sh', ['-ec', commands.join('\n')]);

test('too few huge pages are a warning, and the command adds to those in use', () => {
  const pages = 'kernel/mm/hugepages/hugepages-2048kB';
  const { root, grant } = tree({ [`${pages}/nr_hugepages`]: 30, [`${pages}/free_hugepages`]: 10 });
  const finding = checkHugePages(91, root);
  expect(finding.level).toBe('warning');
  mend(finding);
  grant(pages, 20);
  expect(checkHugePages(91, root)).toMatchObject({
    level: 'ok',
    message: expect.stringMatching(/^92 MB/),
  });
});

test('a NIC must be bound for DPDK, and have huge pages on its own node', () => {
  const device = `bus/pci/devices/${NIC}`;
  const pages = 'devices/system/node/node1/hugepages/hugepages-2048kB';
  const { root, grant } = tree({
    [`${device}/class`]: '0x020000',
    [`${device}/numa_node`]: 1,
    'groups/none/type': 'DMA',
    'drivers/ixgbe/bind': '',
    'drivers/vfio-pci/bind': '',
    'devices/system/node/node1/cpu3/online': 1,
    'kernel/mm/hugepages/hugepages-2048kB/free_hugepages': 1024,
    [`${pages}/nr_hugepages`]: 0,
  });
  const link = (name, target) => {
    rmSync(join(root, device, name), { force: true });
    symlinkSync(join(root, target), join(root, device, name));
  };
  const problems = (cpu) =>
    checkNic(examineNic(NIC, 100, [cpu], root)).filter(
      ({ level, check }) => level !== 'ok' && check !== 'privileges',
    );
  link('iommu_group', 'groups/none');
  link('driver', 'drivers/ixgbe');
  expect(problems(3)).toMatchObject([
    { check: 'driver', level: 'failure', commands: expect.arrayContaining(['modprobe vfio-pci']) },
    { check: 'huge-pages', level: 'failure' },
  ]);

  link('driver', 'drivers/vfio-pci');
  expect(problems(2)).toMatchObject([
    { check: 'huge-pages', level: 'failure' },
    { check: 'cpus', level: 'warning' },
  ]);
  mend(problems(3)[0]);
  grant(pages, 0);
  expect(problems(3)).toEqual([]);
});

test('a running systemd-networkd must be told to leave routing rules alone', () => {
  const { root, write } = tree({
    'etc/systemd/networkd.conf': '[Network]\n#ManageForeignRoutingPolicyRules=no',
  });
  expect(checkNetworkd(root)).toEqual([]);
  write('run/systemd/netif/state', 'OPER_STATE=routable');
  const [finding] = checkNetworkd(root);
  expect(finding.level).toBe('warning');
  mend(finding);
  expect(checkNetworkd(root)).toMatchObject([{ level: 'ok' }]);
});
