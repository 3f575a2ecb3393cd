// Plants faults on the lab's hosts, and mends them with the commands that the doctor prints.
import { once } from 'node:events';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { Host } from '../../lab/host.ts';
import { type Lab, startLab } from '../../lab/lab.ts';
import { commandPath } from '../../platform/package-root.ts';
import { writeConfig } from './lab-support.ts';

const VIP = '203.0.113.10';
const CONFIG = {
  port: { interface: 'eth0', driver: 'af_packet' },
  mtu: 1600,
  pools: { web: { backends: ['198.51.100.1', '2001:db8:b::1'], checks: [{ type: 'tcp', tunnel: true }] } },
  vips: { www: { address: VIP, port: 80, protocol: 'tcp', pools: ['web'] } },
};
const config = writeConfig('doctor', CONFIG);
let lab: Lab;
let balancer: Host;

beforeAll(async () => {
  lab = await startLab({ config, start: false });
  balancer = lab.balancers[0].host;
});
afterAll(() => lab?.close());

/** These depend on the machine, and not on the test's host. */
const MACHINE = ['huge-pages', 'networkd'];

async function doctor(host: Host, args: string[], { prefix = [], env = {} } = {}) {
  const command = [...prefix, process.execPath, commandPath, 'doctor', '--json', ...args];
  const { status, stdout, stderr } = await host.run(command, { env });
  expect(stdout, stderr).not.toBe('');
  const problems = JSON.parse(stdout).findings.filter(
    ({ level, check }) => level !== 'ok' && !MACHINE.includes(check),
  );
  for (const { advice } of problems) expect(advice).toMatch(/^[A-Z]/);
  return {
    status,
    problems,
    found: problems.map(({ level, check }) => `${level} ${check}`).sort(),
    mend: () => host.exec(['sh', '-e'], { input: problems.flatMap(({ commands }) => commands).join('\n') }),
  };
}

const shell = (host: Host, script: string) => host.exec(['sh', '-ec', script]);
const HEALTHY = { status: 0, found: [] };

test('a healthy balancer passes, and is left as it was', async () => {
  const state = () => shell(balancer, 'ip address; ip rule; ip route show table all; ethtool -k eth0');
  const before = await state();
  const { status, stdout } = await balancer.run([process.execPath, commandPath, 'doctor', config]);
  expect(stdout).toMatch(/^ok +gateway +every backend has a next hop on eth0$/m);
  expect(stdout).toMatch(/^0 failures, \d warnings?\.$/m);
  expect([status, await state()]).toEqual([0, before]);
});

test("a balancer's faults are found, and the printed commands clear them", async () => {
  const [host] = await lab.network.addHosts('faulty');
  await shell(
    host,
    `ip link add name eth0 numrxqueues 2 numtxqueues 2 type veth peer name other
     ip link set other up
     ip address add 192.0.2.1/24 dev eth0
     ip address add 2001:db8::1/64 dev eth0 nodad
     ip address add ${VIP} dev lo
     ethtool -L eth0 rx 1
     ethtool -K eth0 gro on
     sysctl -w net.ipv4.conf.all.rp_filter=1 net.ipv4.ip_forward=1`,
  );
  const cpu = /^Cpus_allowed_list:\s*(\d+)/m.exec(await host.exec(['cat', '/proc/self/status']))[1];
  const path = writeConfig('faulty', { ...CONFIG, cpus: [+cpu, +cpu], nextHopMac: '02:00:00:00:00:01' });
  const { status, found, mend } = await doctor(host, [path]);
  expect([status, found]).toEqual([
    1,
    [
      'failure link',
      'failure mtu',
      'failure offloads',
      'failure offloads',
      'failure rp_filter',
      'warning forwarding',
      'warning queues',
      'warning vip',
    ],
  ]);
  await mend();
  expect(await doctor(host, [path])).toMatchObject(HEALTHY);
});

test('a gateway that does not answer, and a family with no route, are named', async () => {
  const { gateway } = lab.clusters[0];
  const silent = gateway[4].replace(/1$/, '99');
  await balancer.ip(`route replace default via ${silent}`, `route del default via ${gateway[6]}`);
  const { status, problems } = await doctor(balancer, [config]);
  await balancer.ip(`route replace default via ${gateway[4]}`, `route add default via ${gateway[6]}`);
  expect([status, problems.map(({ message }) => message)]).toEqual([
    1,
    [
      `the gateway ${silent} does not answer ARP, which cuts off 198.51.100.1`,
      'no route to 2001:db8:b::1 leaves by eth0',
    ],
  ]);
});

test('missing privileges, a missing compiler and a CPU that is not there are failures', async () => {
  const prefix = ['setpriv', '--bounding-set=-net_raw,-net_admin', '--inh-caps=-all'];
  await balancer.sysctl({ 'net.ipv4.conf.eth0.forwarding': 1 });
  const path = writeConfig('far', { ...CONFIG, cpus: [1000] });
  const { found, problems } = await doctor(balancer, [path], { prefix, env: { CC: 'no-such-cc' } });
  await balancer.sysctl({ 'net.ipv4.conf.eth0.forwarding': 0 });
  expect(found).toEqual(
    ['build', 'cpus', 'forwarding', 'privileges', 'privileges'].map((check) => `failure ${check}`),
  );
  expect(problems[0].commands).toEqual(['apt-get install gcc libc6-dev']);
});

test('af_xdp without the right to load it, and a NIC that is not there, are failures', async () => {
  const prefix = ['setpriv', '--bounding-set=-sys_admin,-perfmon', '--inh-caps=-all'];
  const ports = [{ interface: 'eth0', driver: 'af_xdp', vlan: 7 }, { pci: 'ffff:ff:1f.7' }];
  const [xdp, pci] = await Promise.all(
    ports.map((port, i) => doctor(balancer, [writeConfig(`port${i}`, { ...CONFIG, port })], { prefix })),
  );
  expect(xdp.found).toEqual(['failure driver', 'warning gateway']);
  expect(pci.problems[0]).toMatchObject({
    level: 'failure',
    message: 'There is no PCI device at ffff:ff:1f.7',
  });
});

test('a missing DPDK and a misspelt interface are failures', async () => {
  const env = { PKG_CONFIG_LIBDIR: '/nonexistent', PKG_CONFIG_PATH: '' };
  expect((await doctor(balancer, [config, '--interface', 'eht0'], { env })).problems).toMatchObject([
    { check: 'build', level: 'failure', commands: ['apt-get install libdpdk-dev'] },
    { check: 'link', level: 'failure', advice: 'Did you mean "eth0"?' },
  ]);
});

test("a backend's faults are found and cleared, with no compiler, and the endpoint counts as a tunnel", async () => {
  const backend = lab.backend('198.51.100.1');
  const { host } = backend;
  const examine = () => doctor(host, [config, '--backend'], { env: { CC: 'no-such-cc' } });
  await host.sysctl({ 'net.ipv4.conf.maglev0.rp_filter': 1 });
  await host.ip('link set eth0 mtu 1500', 'address add 203.0.113.200/24 dev eth0');
  const faulty = await examine();
  expect([faulty.status, faulty.found]).toEqual([1, ['failure arp', 'failure mtu', 'failure rp_filter']]);
  await faulty.mend();
  expect(await examine()).toMatchObject(HEALTHY);

  await backend.kill();
  await host.ip(`route del local ${VIP} dev lo metric 2000`);
  expect((await examine()).found).toEqual(['failure tunnel', 'failure vip']);
  await once(host.spawn([process.execPath, commandPath, 'endpoint', '--vip', VIP]).stdout, 'data');
  expect(await examine()).toMatchObject(HEALTHY);
});

test('a host that is in no pool is not passed as a backend', async () => {
  expect(await doctor(balancer, [config, '--backend'])).toMatchObject({
    status: 1,
    found: ['failure backend'],
  });
});
