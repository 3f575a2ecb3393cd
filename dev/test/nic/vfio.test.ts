// Each of QEMU's NICs under vfio-pci, and bonds of them.
import { beforeAll, describe, expect, test } from 'vitest';
import { V } from '../support/scenario.ts';
import { eventually, JUMBO, nicAt, useSite, VLAN } from './site.ts';

const virtio = nicAt('10.0', 'virtio', 'virtio');
const second = nicAt('11.0', 'second', 'virtio');
const e1000e = nicAt('12.0', 'e1000e', 'e1000e');
const vmxnet3 = nicAt('13.0', 'vmxnet3', 'vmxnet3');
const site = useSite({ nics: [virtio, second, e1000e, vmxnet3], iommuBits: 48 });

const twoThreads = { cpus: [0, 0], plugins: [{ use: 'admin' }] };

/** Opens enough flows that a hash all but surely gives each queue some. */
async function expectBothQueuesUsed() {
  const received = async () => {
    const metrics = await site.machine.exec('curl -sSf http://127.0.0.1:9464/metrics');
    return Array.from(metrics.matchAll(/^maglev_packets_received_total\{.*\} (\d+)/gm), ([, n]) => Number(n));
  };
  const before = await received();
  expect(await site.lab.survey(V, { count: 40, timeout: 120_000 })).toMatchObject({ failed: 0 });
  const gains = (await received()).map((count, thread) => count - before[thread]);
  expect(gains).toHaveLength(2);
  expect(Math.min(...gains)).toBeGreaterThan(10);
}

// first-run.test.ts does this for virtio.
test.each([e1000e, vmxnet3])(
  "the doctor's commands make $model ready, and it then serves, and outlasts a pulled cable",
  async (nic) => {
    await site.plug([nic]);
    const file = site.write(site.config({ pci: nic.pci, tap: site.tap }));
    const report = await site.doctor(file);
    expect(report.checks).toContain('driver');
    await report.mend();
    const run = await site.run(file);
    await site.expectService();
    await site.expectKernel();
    await site.expectToOutlastPulledCable(run, nic);
    await run.stop();
  },
);

describe('once bound', () => {
  beforeAll(() => site.bind([virtio, second, e1000e, vmxnet3]));

  test.each([
    // The longest frame of virtio and its own header pass 9 KB.
    { nic: virtio, mtu: JUMBO },
    // Its driver fills only 8 KB of a buffer.
    { nic: e1000e, mtu: 9100 },
    { nic: vmxnet3, mtu: 9000 },
  ])('$nic.model carries frames of $mtu bytes in a VLAN', async ({ nic, mtu }) => {
    await site.plug([nic], { isTagged: true, clientMtu: 8900 });
    const run = await site.run(site.write(site.config({ pci: nic.pci, tap: site.tap, vlan: VLAN }, { mtu })));
    await site.expectService();
    await site.expectKernel(mtu);
    expect((await run.stop()).dropped).toEqual({});
  });

  test('virtio gives each of two threads a queue, with the rings and arguments of the config', async () => {
    await site.plug([virtio]);
    const tuning = { rxRing: 128, txRing: 256, deviceArgs: 'speed=10000', ealArgs: ['--iova-mode=pa'] };
    const run = await site.run(
      site.write(site.config({ pci: virtio.pci, tap: site.tap, ...tuning }, twoThreads)),
    );
    await site.expectService();
    await expectBothQueuesUsed();
    await run.stop();
  });

  // QEMU's vmxnet3 takes the settings for RSS, but puts every frame on the first queue.
  test('vmxnet3 serves with two queues', async () => {
    await site.plug([vmxnet3]);
    const run = await site.run(
      site.write(site.config({ pci: vmxnet3.pci, tap: site.tap }, { cpus: [0, 0] })),
    );
    await site.expectService();
    await run.stop();
  });

  test('a virtio bond has two queues in a VLAN, fails over, and is down only with both cables out', async () => {
    await site.plug([virtio, second], { isTagged: true });
    const vdev = [virtio.pci, second.pci, `net_bonding0,mode=1,member=${virtio.pci},slave=${second.pci}`];
    const run = await site.run(site.write(site.config({ vdev, tap: site.tap, vlan: VLAN }, twoThreads)));
    await site.expectService();
    await expectBothQueuesUsed();

    site.machine.setCable(virtio, false);
    await site.expectService();
    expect(run.log().map(({ msg }) => msg)).not.toContain('the link is down');
    site.machine.setCable(second, false);
    await run.logged(/the link is down/);
    site.machine.setCable(virtio, true);
    await run.logged(/packets can flow again/);
    await eventually(() => site.expectService());
    site.machine.setCable(second, true);
    await run.stop();
  });

  test.each([
    ['more threads than queues', { pci: virtio.pci }, { cpus: [0, 0, 0] }, 'queues', /fewer than 3 queues/],
    ['too great an MTU', { pci: vmxnet3.pci }, { mtu: 16_000 }, 'mtu', /cannot take an MTU of 16000/],
    [
      'a wrong device argument',
      { pci: virtio.pci, deviceArgs: 'speed=7' },
      {},
      'port',
      /cannot find the device/,
    ],
  ])('the doctor names %s, which only the driver can tell', async (_, port, more, check, reason) => {
    await site.expectRefusal(site.write(site.config({ ...port, tap: site.tap }, more)), [check], reason);
  });
});
