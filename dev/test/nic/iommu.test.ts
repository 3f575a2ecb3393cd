// A desktop processor's IOMMU: 39 bits wide, on for every device, and with two NICs in one group.
import { readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { compileNative } from '../../../platform/linux/compile.ts';
import { range } from '../support/scenario.ts';
import { nicAt, useSite } from './site.ts';

const nic = nicAt('10.0', 'virtio', 'virtio');
const [first, mate] = [nicAt('11.0', 'first', 'vmxnet3'), nicAt('11.1', 'mate', 'vmxnet3')];
const site = useSite({ nics: [nic, first, mate], iommuBits: 39, translates: true });

const occupying = (gigabytes: number[]) => `env LD_PRELOAD=/run/occupy.so OCCUPY=${gigabytes.join(',')}`;
const configFor = ({ pci }, more = {}) => site.write(site.config({ pci, tap: site.tap, ...more }));

beforeAll(async () => {
  const library = compileNative({
    name: 'occupy',
    folder: 'dev/test/nic',
    sources: ['occupy.c'],
    kind: 'addon',
  });
  site.machine.write('occupy.so', readFileSync(library));
  await site.machine.exec('cp occupy.so /run/');
  await site.bind([nic]);
});

/** In the way of each list of memory that DPDK reserves from its usual address. */
const IN_THE_WAY = [14, 20, 26, 32];

test('a page in the way stops DPDK at its usual address, and the port finds it another', async () => {
  await site.plug([nic]);
  const usual = configFor(nic, { ealArgs: '--base-virtaddr=0x100000000' });
  await site.expectRefusal(usual, ['port'], /DMA mask|IOVA/, occupying(IN_THE_WAY));

  const run = await site.run(configFor(nic), occupying(IN_THE_WAY));
  expect(run.forwarding).toMatchObject({ hugePages: true });
  await site.expectService();
  await run.stop();
});

test('with no room at all for huge pages, it serves from ordinary memory and says so', async () => {
  await site.plug([nic]);
  const run = await site.run(configFor(nic), occupying(range(50, 1).map((step) => 10 * step)));
  expect(run.forwarding).toMatchObject({ hugePages: false });
  await run.logged(/no room for huge pages/);
  await site.expectService();
  await run.stop();
});

test("the doctor's commands let an ordinary user serve", async () => {
  await site.plug([nic]);
  // runuser reads the limits, as a login does. The capability is for the TAP interface.
  const asUser = `sh -c 'exec prlimit $(runuser -u nobody -- prlimit --memlock --noheadings --raw -o SOFT |
    sed s/^/--memlock=/) setpriv --reuid=nobody --regid=nogroup --clear-groups --inh-caps=+net_admin \\
    --ambient-caps=+net_admin "$@"' sh`;
  const file = configFor(nic);
  const report = await site.expectRefusal(
    file,
    ['privileges', 'privileges', 'tap'],
    /may not open \/dev\/vfio/,
    asUser,
  );
  expect(report.failures[1].message).toMatch(/locks up to \d+ MB/);
  await report.mend();
  const run = await site.run(file, asUser);
  await site.expectService();

  const beside = await site.doctor(file);
  expect(beside.findings).toContainEqual(expect.objectContaining({ check: 'in-use', level: 'warning' }));
  await run.stop();
});

test('the doctor takes a NIC from uio, which the IOMMU would block, and then its whole group', async () => {
  await site.bind([first], 'uio_pci_generic');
  const file = configFor(first);
  await (await site.expectRefusal(file, ['driver'], /IOMMU would block/)).mend();
  await (
    await site.expectRefusal(file, ['driver'], /shares its IOMMU group with 0000:00:11.1 \(mate\)/)
  ).mend();
  expect((await site.doctor(file)).findings).toContainEqual(
    expect.objectContaining({ check: 'port', level: 'ok' }),
  );
});
