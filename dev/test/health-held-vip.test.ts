// Checks through the tunnel, on a host that holds the VIPs' addresses itself.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { until, writeConfig } from './lab-support.ts';

const [A, B] = ['198.51.100.1', '2001:db8:b::2'];
const VIPS = { four: '203.0.113.10', six: '2001:db8:f::10' };
const TIMING = { tunnel: true, interval: '200ms', timeout: '3s', rise: 1, fall: 1 };
// The body comes in many segments, which the link hands over merged and without checksums.
const CHECKS = [
  { type: 'http', path: '/bytes/20000', expect: '\u0001\u0002\u0003' },
  { type: 'udp', send: 'ping', expect: '"length":4' },
].map((check) => ({ ...check, ...TIMING }));
const EVERY_CHECK = Object.keys(VIPS).flatMap((vip) => CHECKS.map(({ type }) => ({ vip, type })));

describe.each([
  ['af_packet', 'lo', 'eth0'],
  ['af_xdp', 'eth0', 'lo'],
])('on %s', (driver, first, second) => {
  let lab: Lab;
  const write = (suffix = '') => {
    const vips = Object.entries(VIPS).map(([name, address]) => [
      name + suffix,
      { address, port: 80, protocol: ['tcp', 'udp'], pools: ['web'], encap: name === 'six' ? 'gue' : 'gre' },
    ]);
    return writeConfig(`held-${driver}`, {
      port: { interface: 'eth0', driver },
      pools: { web: { backends: [A, B], checks: CHECKS } },
      vips: Object.fromEntries(vips),
      plugins: [{ use: 'admin' }],
    });
  };
  const change = async (verb, device) => {
    for (const address of Object.values(VIPS))
      await lab.balancers[0].host.ip(`address ${verb} ${address} dev ${device}`);
  };
  const metrics = () => lab.balancers[0].host.exec(['curl', '-sSf', '-m', '20', '127.0.0.1:9464/metrics']);
  const passes = async () => Number(/^maglev_health.*"passed".* (\d+)$/m.exec(await metrics())[1]);

  /** Waits for ten more passes of each check. */
  async function morePasses() {
    const goal = (await passes()) + 10 * EVERY_CHECK.length;
    await until(async () => expect(await passes()).toBeGreaterThan(goal));
  }

  async function expectFailureIsSeen() {
    const [balancer] = lab.balancers;
    const from = balancer.logs.length;
    const logged = (message) =>
      until(() => {
        const lines = balancer.logs.slice(from).filter(({ msg }) => message.test(msg));
        for (const check of EVERY_CHECK)
          expect(lines).toContainEqual(expect.objectContaining({ ...check, backend: A }));
      });
    const nft = (input) => lab.backend(A).host.exec(['nft', '-f', '-'], { input });
    const rules = 'tcp dport 80 tcp flags syn reject with tcp reset\nudp dport 80 reject';
    await nft(`table inet shut {\nchain input {\ntype filter hook input priority 0\n${rules}\n}\n}\n`);
    await logged(/^backend is down: connection refused$/);
    await nft('delete table inet shut\n');
    await logged(/^backend is up/);
  }

  beforeAll(async () => {
    lab = await startLab({ config: write(), start: false });
    const [balancer] = lab.balancers;
    await balancer.host.sysctl({ 'net.ipv4.conf.all.rp_filter': 1 });
    await change('add', first);
    await balancer.start();
  });
  afterAll(() => lab?.close());

  test(`with the addresses on ${first} from the start, checks pass, and find a dead service`, async () => {
    expect(await lab.balancers[0].waitForLog('forwarding')).toMatchObject({ driver });
    await until(async () => expect((await metrics()).match(/^maglev_backend_up.* 1$/gm)).toHaveLength(2));
    await expectFailureIsSeen();
  });

  test(`no check fails as the addresses go, or come to ${second}, or as the VIPs are renamed`, async () => {
    const [balancer] = lab.balancers;
    const from = balancer.logs.length;
    await change('del', first);
    await morePasses();
    await change('add', second);
    await morePasses();
    write('-renamed');
    balancer.signal('SIGHUP');
    await balancer.waitForLog('reloaded', from);
    await morePasses();
    expect(balancer.logs.slice(from).filter(({ msg }) => /^backend is/.test(msg))).toEqual([]);
    expect((await metrics()).match(/^maglev_backend_up.* 1$/gm)).toHaveLength(2);
  });

  if (second !== 'eth0') return;
  test("checks cannot run while a VIP is the port's only address, and say so", async () => {
    const [balancer] = lab.balancers;
    const from = balancer.logs.length;
    await balancer.host.ip(`address del ${balancer.address[6]}/64 dev eth0`);
    await balancer.waitForLog(({ msg }) => msg.includes("the port's only address is the VIP's"), from);
    await until(async () => expect(await metrics()).not.toMatch(/^maglev_backend_up.* 1$/m));
  });
});
