// A machine with no IOMMU, as most virtual machines are. Debian's kernel has no mode for VFIO without one.
import { expect, test } from 'vitest';
import { nicAt, useSite } from './site.ts';

const nic = nicAt('10.0', 'virtio', 'virtio');
const site = useSite({ nics: [nic] });

test("the doctor's commands bind a NIC to uio, where root alone serves, and one process alone", async () => {
  await site.plug([nic]);
  const file = site.write(site.config({ pci: nic.pci, tap: site.tap }));
  await (await site.expectRefusal(file, ['driver', 'huge-pages'], /no IOMMU/)).mend();

  const asUser = 'setpriv --reuid=nobody --inh-caps=+net_admin --ambient-caps=+net_admin';
  await site.machine.exec('chmod 666 /dev/net/tun');
  await site.expectRefusal(file, ['privileges'], /only root with CAP_SYS_ADMIN/, asUser);

  const run = await site.run(file);
  await site.expectService();
  expect(await site.machine.start(`maglev run ${file}`).ended()).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(`Another process has the NIC ${nic.pci}`),
  });
  await site.expectKernel();
  await site.expectService();
  await run.stop();
});
