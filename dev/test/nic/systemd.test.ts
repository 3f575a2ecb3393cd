// The shipped unit under a running systemd, installed as docs/operate/deployment.md and docs/operate/ports.md say.
import { afterEach, beforeAll, expect, test } from 'vitest';
import { environment, PACKAGE } from './boot.ts';
import { eventually, nicAt, useSite } from './site.ts';

const [kept, taken] = [nicAt('10.0', 'kept', 'virtio'), nicAt('11.0', 'taken', 'virtio')];
const old = nicAt('12.0', 'old', 'e1000e');
const site = useSite({ nics: [kept, taken, old], iommuBits: 48, systemd: true });

const inGuest = (script: string) => site.machine.exec(script);
const install = (config: object) => inGuest(`cp ${site.write(config)} /etc/maglev/maglev.config.json`);
const property = async (name: string) => (await inGuest(`systemctl show maglev --value -p ${name}`)).trim();
const journal = () => inGuest('journalctl -u maglev -o cat --no-pager');

beforeAll(async () => {
  site.machine.write('environment', environment.join('\n'));
  await inGuest(`cp environment /etc/maglev/
    chmod 666 /dev/net/tun # as udev does at a full boot
    cd ${PACKAGE}/deploy/systemd
    cp maglev.service maglev@.service /etc/systemd/system/
    install -D -m 644 maglev.conf /etc/sysusers.d/maglev.conf && systemd-sysusers
    systemctl daemon-reload`);
});

afterEach(async ({ task }) => {
  if (task.result?.state === 'fail') console.error(await journal());
  await inGuest('systemctl stop maglev; ip address flush dev kept; ip link set kept down');
});

async function expectCleanStop() {
  await inGuest('systemctl stop maglev');
  expect([await property('Result'), await property('ExecMainStatus')]).toEqual(['success', '0']);
  await site.expectRoutes(false);
}

test('on an interface it starts with af_xdp, reloads, comes back from a crash, and stops', async () => {
  await site.plug([kept]);
  await site.useInterface('kept');
  const config = site.config({ interface: 'kept', driver: 'af_xdp' });
  await install(config);
  await inGuest('systemctl start maglev');
  expect(await inGuest(`ps -o user= -p ${await property('MainPID')}`)).toBe('maglev\n');
  await site.expectService();

  await install({ ...config, mtu: 'wide' });
  await expect(inGuest('systemctl reload maglev')).rejects.toThrow(/Job for maglev.service failed/);
  await install({ ...config, mtu: 1480 });
  await inGuest('systemctl reload maglev');

  await inGuest('systemctl kill --signal=KILL maglev');
  await eventually(async () =>
    expect([await property('NRestarts'), await property('ActiveState')]).toEqual(['1', 'active']),
  );
  await site.expectService();
  await expectCleanStop();
});

test('with the udev rule, its user serves on a NIC under vfio-pci', async () => {
  await site.plug([taken]);
  await inGuest(
    `cp ${PACKAGE}/deploy/systemd/maglev-vfio.rules /etc/udev/rules.d/; udevadm control --reload`,
  );
  await site.bind([taken]);
  await install(site.config({ pci: taken.pci, tap: site.tap }));
  await inGuest('udevadm settle; systemctl start maglev');
  expect(await inGuest(`ps -o user= -p ${await property('MainPID')}`)).toBe('maglev\n');
  await site.expectService();
  await expectCleanStop();
});

test('with the drop-in, it serves on a NIC under uio', async () => {
  await site.plug([old]);
  await site.bind([old], 'uio_pci_generic');
  await install(site.config({ pci: old.pci, tap: site.tap }));
  await inGuest(`install -D -m 644 ${PACKAGE}/deploy/systemd/uio.conf /etc/systemd/system/maglev.service.d/uio.conf
    systemctl daemon-reload; systemctl start maglev`);
  await site.expectService();
  await expectCleanStop();
});
