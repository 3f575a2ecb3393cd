// The lab, with a virtual machine in the place of its balancer.
//
//   client ── router ── eth0 ── cable (a bridge) ── a TAP device for each NIC ── the guest
//                                 └── untagged ══ tagged ── trunk (a bridge) ── the same, inside a VLAN
import { once } from 'node:events';
import { afterAll, beforeAll, expect, onTestFinished, vi } from 'vitest';
import { type Lab, startLab } from '../../../lab/lab.ts';
import { BALANCER_ASN, ROUTER_ASN } from '../../../plugins/bgp/lab/bird.ts';
import { folder, url, writeConfig } from '../lab-support.ts';
import { configWith, V, V6 } from '../support/scenario.ts';
import { expectDownload, expectUpload } from '../support/transfer.ts';
import { bootMachine, type Machine, type MachineOptions, type Nic, PATIENCE } from './machine.ts';

export const BACKENDS = ['198.51.100.1', '2001:db8:b::1'];
export const VLAN = 100;
/** The lab's links carry the greatest MTU that a test gives the guest. */
export const JUMBO = 9190;

/** Stands in for a switch's VLAN, since the kernel that runs the tests may have none. */
const TAGGER = `
import fcntl, os, select, struct
def tap(name):
  fd = os.open('/dev/net/tun', os.O_RDWR)
  fcntl.ioctl(fd, 0x400454ca, struct.pack('16sH22x', name, 0x1002))
  return fd
untagged, tagged, tag = tap(b'untagged'), tap(b'tagged'), struct.pack('!HH', 0x8100, ${VLAN})
print(flush=True)
while True:
  for fd in select.select([untagged, tagged], [], [])[0]:
    frame = os.read(fd, 65536)
    try:
      if fd == untagged: os.write(tagged, frame[:12] + tag + frame[12:])
      elif frame[12:16] == tag: os.write(untagged, frame[:12] + frame[16:])
    except OSError: pass`;

export function nicAt(slot: string, name: string, model: Nic['model']): Nic {
  return { name, model, pci: `0000:00:${slot}`, mac: `02:00:00:00:${slot.replace('.', ':0')}` };
}

export function eventually<Value>(condition: () => Value | Promise<Value>): Promise<Value> {
  return vi.waitFor(condition, { timeout: PATIENCE / 2, interval: 200 });
}

export class Site {
  lab: Lab;
  machine: Machine;
  private files = 0;

  constructor(private readonly options: MachineOptions) {}

  /** The guest's addresses, which the lab meant for its balancer. */
  get address() {
    return this.lab.balancers[0].address;
  }

  get gateway() {
    return this.lab.clusters[0].gateway;
  }

  /** The value of `port.tap` that puts the guest on the lab's link. */
  get tap() {
    const addresses = [`${this.address[4]}/24`, `${this.address[6]}/64`];
    return { name: 'port0', addresses, gateways: Object.values(this.gateway) };
  }

  async open(): Promise<void> {
    const config = writeConfig('lab', configWith(BACKENDS, { source: [] }));
    const mtu = { client: 9000, balancers: JUMBO, backends: JUMBO };
    this.lab = await startLab({ config, start: false, bgp: true, mtu });
    const { host } = this.lab.balancers[0];
    await host.sysctl({ 'net.ipv6.conf.all.disable_ipv6': 1, 'net.ipv6.conf.default.disable_ipv6': 1 });
    await once(host.spawn(['/usr/bin/python3', '-c', TAGGER]).stdout, 'data');
    this.machine = await bootMachine(host, folder, this.options);
    const wide = `mtu ${JUMBO + 8} up`;
    await host.ip(
      'address flush dev eth0',
      ...['cable', 'trunk'].map((name) => `link add ${name} up type bridge mcast_snooping 0`),
      'link set eth0 master cable',
      `link set untagged master cable ${wide}`,
      `link set tagged master trunk ${wide}`,
      ...this.options.nics.map(({ name }) => `link set ${name} ${wide}`),
    );
    // As udev would, at a boot.
    const drivers = this.options.nics.map(({ model }) => (model === 'virtio' ? 'virtio_net' : model));
    const renames = this.options.nics.map(
      ({ name, mac }) => `ip link set $(grep -l ${mac} /sys/class/net/*/address | cut -d/ -f5) name ${name}`,
    );
    await this.machine.exec(
      ['ip link set lo up', `modprobe -a tun ${[...new Set(drivers)].join(' ')}`, ...renames].join('\n'),
    );
  }

  /** Joins these NICs, and no others, to the lab's link. With `isTagged`, that link is a VLAN to them. */
  async plug(nics: readonly Nic[], { isTagged = false, clientMtu = 1500 } = {}): Promise<void> {
    const { balancers, router, client } = this.lab;
    await balancers[0].host.ip(
      ...this.options.nics.map(({ name }) => `link set ${name} nomaster`),
      ...nics.map(({ name }) => `link set ${name} master ${isTagged ? 'trunk' : 'cable'}`),
    );
    // What an earlier test taught them: the guest's MAC, the MTU of the path, and the routes.
    await router.ip('neighbour flush dev lan1');
    await client.ip(`link set eth0 mtu ${clientMtu}`);
    await client.exec(['sh', '-ec', 'ip -4 route flush cache; ip -6 route flush cache']);
    await this.expectRoutes(false);
  }

  /** Sets a machine up in the way that the doctor advises, for the tests that are about something else. */
  bind(nics: readonly Nic[], driver = 'vfio-pci'): Promise<string> {
    const steps = nics.map(
      ({ pci }) => `cd /sys/bus/pci/devices/${pci}; echo ${driver} >driver_override
        [ ! -e driver ] || echo ${pci} >driver/unbind; echo ${pci} >/sys/bus/pci/drivers_probe`,
    );
    return this.machine.exec([`modprobe ${driver}`, 'sysctl vm.nr_hugepages=256', ...steps].join('\n'));
  }

  /** Makes an interface of the guest's kernel its only way to the lab. */
  useInterface(name: string): Promise<string> {
    return this.machine.exec(`ip link set ${name} up
      ip address add ${this.address[4]}/24 dev ${name}; ip route add default via ${this.gateway[4]}
      ip address add ${this.address[6]}/64 dev ${name} nodad; ip route add default via ${this.gateway[6]}
      until ping -c1 -W1 ${this.gateway[4]} && ping -c1 -W1 ${this.gateway[6]}; do sleep 0.2; done`);
  }

  /** A config whose VIPs the router learns only by BGP, and only once the guest's checks have passed. */
  config(port: object, { plugins = [], ...more } = {}) {
    const bgp = {
      asn: BALANCER_ASN,
      routerId: this.address[4],
      nextHop: Object.values(this.address),
      drainTime: '0s',
      peers: [{ address: this.gateway[4], asn: ROUTER_ASN }],
    };
    return configWith([], {
      port,
      source: [],
      pools: {
        web: {
          backends: BACKENDS,
          checks: [{ type: 'tcp', port: 80, interval: '2s', timeout: '2s', rise: 1, fall: 10 }],
        },
      },
      plugins: [{ use: 'bgp', options: bgp }, { use: 'conntrack', options: { capacity: 1024 } }, ...plugins],
      ...more,
    });
  }

  /** Gives the name of the file in the guest's working folder. */
  write(config: object): string {
    const file = `config${++this.files}.json`;
    this.machine.write(file, JSON.stringify(config));
    return file;
  }

  /** `prefix` goes before the command, such as to change the user. */
  async doctor(file: string, prefix = '') {
    const { status, stdout, stderr } = await this.machine
      .start(`${prefix} maglev doctor --json ${file}`)
      .ended();
    expect(stdout, stderr).toMatch(/^\{/);
    const failures = JSON.parse(stdout).findings.filter(({ level }) => level === 'failure');
    expect(status).toBe(failures.length > 0 ? 1 : 0);
    return {
      findings: JSON.parse(stdout).findings,
      failures,
      checks: failures.map(({ check }) => check),
      mend: () => this.machine.exec(failures.flatMap(({ commands }) => commands).join('\n')),
    };
  }

  /** Expects that the doctor names these failures, and that `run` stops with the first. */
  async expectRefusal(file: string, checks: readonly string[], reason: RegExp, prefix = '') {
    const report = await this.doctor(file, prefix);
    expect(report.checks).toEqual(checks);
    expect(report.failures[0].message).toMatch(reason);
    const { status, stderr } = await this.machine.start(`${prefix} maglev run ${file}`).ended();
    expect([status, stderr]).toEqual([1, expect.stringMatching(reason)]);
    return report;
  }

  /** Starts `maglev run`, and waits until it forwards. It is stopped when the test ends. */
  async run(file: string, prefix = '') {
    const { machine } = this;
    const command = machine.start(`echo $$ >${file}.pid; exec env ${prefix} maglev run ${file}`);
    const log = () =>
      command
        .read('stderr')
        .split('\n')
        .slice(0, -1)
        .map((line) => (line.startsWith('{') ? JSON.parse(line) : { msg: line }));
    const logged = (pattern: RegExp, count = 1) =>
      machine.waitFor(
        () => {
          const hasEnded = command.result();
          const entry = log().filter(({ msg }) => pattern.test(msg))[count - 1];
          if (!entry && hasEnded) throw new Error(`It ended with no ${pattern}:\n${command.read('stderr')}`);
          return entry;
        },
        () => `${pattern} in:\n${command.read('stderr')}`,
      );
    const signal = async (name: string) => {
      if (!command.result()) await machine.exec(`kill -${name} $(cat ${file}.pid)`);
      return command.ended();
    };
    onTestFinished(async ({ task }) => {
      if (task.result?.state === 'fail') console.error(command.read('stderr'));
      await signal('TERM');
    });
    return {
      forwarding: await logged(/^forwarding$/),
      log,
      logged,
      /** Expects a clean end, and gives the last entry of the log. */
      async stop() {
        expect(await signal('TERM')).toMatchObject({ status: 0 });
        const end = await logged(/^stopped$/);
        expect(end).toMatchObject({ buffersInUse: 0 });
        return end;
      },
    };
  }

  /** Waits until the router has, or lacks, a route to each VIP through the guest. */
  expectRoutes(areThere: boolean): Promise<void> {
    return eventually(async () => {
      for (const vip of [V, V6]) expect(await this.lab.routesTo(vip)).toHaveLength(Number(areThere));
    });
  }

  /** The router finds the guest's kernel by ARP and by neighbour discovery, and it answers packets of this size. */
  async expectKernel(bytes = 1500): Promise<void> {
    const { router } = this.lab;
    await router.ip('neighbour flush dev lan1');
    for (const [family, headers] of [
      [4, 28],
      [6, 48],
    ]) {
      const ping = ['ping', '-c1', '-W2', '-Mdo', `-s${bytes - headers}`, this.address[family]];
      await eventually(() => router.exec(ping));
    }
  }

  /** Pulls the cable and puts it back. A withdrawal that could not be sent meanwhile may still reach the router. */
  async expectToOutlastPulledCable(
    run: Awaited<ReturnType<Site['run']>>,
    nic: Nic,
    whileOut = async () => {},
  ) {
    const count = (message: string) => run.log().filter(({ msg }) => msg === message).length;
    this.machine.setCable(nic, false);
    await run.logged(/^the link is down$/);
    await whileOut();
    const recoveries = count('packets can flow again');
    this.machine.setCable(nic, true);
    await run.logged(/^packets can flow again$/, recoveries + 1);
    await this.expectKernel();
    await eventually(() => this.expectService());
  }

  /** Real TCP, in full-size segments, through each VIP and to each backend. */
  async expectService(): Promise<void> {
    const { lab } = this;
    await this.expectRoutes(true);
    for (const vip of [V, V6]) {
      const seen = new Set<string>();
      await eventually(async () => {
        seen.add(
          await lab.client.exec(['curl', '-sSf', '-m5', '-o/dev/null', '-w%header{x-backend}', url(vip)]),
        );
        expect([...seen].sort()).toEqual(BACKENDS);
      });
      await expectUpload(lab, vip);
      await expectDownload(lab, vip);
    }
  }
}

/** One machine for all the tests of a file. */
export function useSite(options: MachineOptions): Site {
  const site = new Site(options);
  beforeAll(() => site.open());
  afterAll(() => site.lab?.close());
  return site;
}
