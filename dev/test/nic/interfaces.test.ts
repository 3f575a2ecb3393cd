// NICs that Linux keeps: its own drivers, VLANs and bonds.
import { afterEach, expect, test } from 'vitest';
import { V } from '../support/scenario.ts';
import { nicAt, useSite, VLAN } from './site.ts';

const [first, second] = [nicAt('10.0', 'first', 'virtio'), nicAt('11.0', 'second', 'virtio')];
const e1000e = nicAt('12.0', 'e1000e', 'e1000e');
const site = useSite({ nics: [first, second, e1000e] });

afterEach(() =>
  site.machine.exec(`for name in bond0 first.${VLAN} vlan; do ip link del $name || true; done
    for name in first second e1000e; do
      ip link set $name down mtu 1500; ip address flush dev $name; ethtool -K $name gro on
    done`),
);

const messagesOf = (run) => run.log().map(({ msg }) => msg);
const mergersIn = (texts) =>
  [...new Set(texts.flatMap((text) => /merges frames on ([\w.]+)/.exec(text)?.[1] ?? []))].sort();

/** Expects that the port falls back, that both commands name each interface that merges, and that the doctor mends it. */
async function serveOnStack(name: string, mergers: string[], reason: RegExp) {
  await site.useInterface(name);
  await site.expectRefusal(
    site.write(site.config({ interface: name, driver: 'af_xdp' })),
    ['driver'],
    reason,
  );
  const file = site.write(site.config({ interface: name }));
  const report = await site.doctor(file);
  expect(mergersIn(report.failures.map(({ message }) => message))).toEqual(mergers);
  const run = await site.run(file);
  expect(run.forwarding).toMatchObject({ driver: 'af_packet' });
  expect(mergersIn(messagesOf(run))).toEqual(mergers);
  await report.mend();
  await site.expectService();
  return run;
}

test('af_xdp serves on virtio_net, also on the queue that the driver adds for it, and outlasts a pulled cable', async () => {
  await site.plug([first]);
  await site.machine.exec('ethtool -L first combined 1');
  await site.useInterface('first');
  const file = site.write(site.config({ interface: 'first', driver: 'af_xdp' }));
  expect((await site.doctor(file)).failures).toEqual([]);
  const run = await site.run(file);
  await site.expectService();
  expect(await site.lab.survey(V, { count: 40, timeout: 120_000 })).toMatchObject({ failed: 0 });
  await site.expectToOutlastPulledCable(run, first);
  expect(
    (await site.machine.exec('ethtool -S first')).match(/rx_queue_\d_xdp_redirects: [1-9]/g),
  ).toHaveLength(2);
  await run.stop();
});

test('af_xdp serves a VLAN that has no interface, on a NIC that filters VLANs', async () => {
  await site.plug([first], { isTagged: true });
  await site.machine.exec('ip link set first up');
  const { router } = site.lab;
  const [{ address: nextHopMac }] = JSON.parse(await router.exec(['ip', '-json', 'link', 'show', 'lan1']));
  // The guest's kernel is not in the VLAN, so it can do no ARP, checks or BGP there.
  const { pools, vips } = site.config({});
  const port = { interface: 'first', driver: 'af_xdp', vlan: VLAN };
  const source = Object.values(site.address);
  const file = site.write({
    port,
    source,
    nextHopMac,
    vips,
    pools: { web: { backends: pools.web.backends } },
  });
  const weak = 'setpriv --bounding-set=-net_admin';
  const packetFile = site.write({
    port: { ...port, driver: 'af_packet' },
    source,
    nextHopMac,
    vips: {},
    pools: {},
  });
  const refused = await site.machine.start(`${weak} maglev run ${packetFile}`).ended();
  expect(refused).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/ip link add link first .* id 100\n/),
  });
  expect((await site.doctor(packetFile, weak)).checks).toContain('vlan');

  const run = await site.run(file);
  const routes = Object.values(vips).map(
    ({ address }) => `${address} via ${source[address.includes(':') ? 1 : 0]} metric 1`,
  );
  await router.ip(
    ...source.map((address) => `neighbour replace ${address} lladdr ${first.mac} dev lan1`),
    ...routes.map((route) => `route add ${route}`),
  );
  try {
    await site.expectService();
  } finally {
    await router.ip(
      ...source.map((address) => `neighbour del ${address} dev lan1`),
      ...routes.map((route) => `route del ${route}`),
    );
  }
  await run.stop();
});

test("a kernel VLAN falls back to af_packet, and its parent's GRO is found", async () => {
  await site.plug([first], { isTagged: true });
  await site.machine.exec(`ip link set first up; ip link add link first name vlan type vlan id ${VLAN}
    ethtool -K vlan gro off`);
  const run = await serveOnStack('vlan', ['first'], /VLAN.* has no XDP/);
  await run.stop();
});

test("a kernel bond falls back to af_packet, its members' GRO is found, and it fails over", async () => {
  await site.plug([first, second]);
  await site.machine.exec(`ip link add bond0 type bond mode active-backup miimon 100
    ip link set first master bond0; ip link set second master bond0; ethtool -K bond0 gro off`);
  const run = await serveOnStack('bond0', ['first', 'second'], /bonding driver cannot feed/);
  site.machine.setCable(first, false);
  await site.expectService();
  expect(await site.machine.exec('cat /sys/class/net/bond0/bonding/active_slave')).toBe('second\n');
  site.machine.setCable(first, true);
  await run.stop();
});

test.each([
  ['a driver with no XDP', e1000e, 1500, /e1000e, has no XDP/],
  ['an MTU that this Linux cannot take with XDP', first, 9000, /MTU of 9000, and above 3000/],
])('the doctor names %s', async (_, nic, mtu, reason) => {
  await site.plug([nic]);
  await site.machine.exec(`ip link set ${nic.name} mtu ${mtu}`);
  await site.useInterface(nic.name);
  await site.expectRefusal(
    site.write(site.config({ interface: nic.name, driver: 'af_xdp' })),
    ['driver'],
    reason,
  );
});
