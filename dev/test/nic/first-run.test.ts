// The way of docs/operate/ports.md from a bare machine to a NIC that forwards. CI runs this file.
import { expect, test } from 'vitest';
import { nicAt, useSite } from './site.ts';

const nic = nicAt('10.0', 'virtio', 'virtio');
const site = useSite({ nics: [nic], iommuBits: 48 });

test("the doctor's commands make a NIC ready, and it then serves, and outlasts a pulled cable", async () => {
  await site.plug([nic]);
  const file = site.write(site.config({ pci: nic.pci, tap: site.tap }));
  const report = await site.doctor(file);
  expect(report.checks).toEqual(['driver', 'huge-pages']);
  await report.mend();

  const run = await site.run(file);
  expect(run.forwarding).toMatchObject({ driver: 'pci', hugePages: true });
  await site.expectService();
  await site.expectKernel();

  await site.expectToOutlastPulledCable(run, nic, async () => {
    expect(await site.machine.exec('ip link show port0')).toContain('NO-CARRIER');
  });

  await run.stop();
  await site.expectRoutes(false);
});
