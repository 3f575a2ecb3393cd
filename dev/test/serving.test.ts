// One meaning of "serving": what a router, /healthz and the wire say when packets cannot get through.
import { expect, test } from 'vitest';
import { commandPath } from '../../platform/package-root.ts';
import { decode, udp } from '../../testing/public.ts';
import { eventually, startBird } from './support/bgp.ts';
import { scratch, startRun } from './support/command.ts';
import { createPair, HOST, openWire, PEER } from './support/ports.ts';
import { A, B, CLIENT, configWith, range, segment, V } from './support/scenario.ts';

const DEFAULT_ROUTE = `route add default via ${PEER[4]}`;
const BIRD = `
  router id ${PEER[4]};
  protocol device {}
  protocol bgp { local as 64500; neighbor ${HOST[4]} as 64512; passive; error wait time 1, 1; ipv4 { import all; export none; }; }`;

/** `mine` tells each VIP's state on request, and its tap throws on a port or on everything. */
function scriptOf(config, { control = '', bgp = false } = {}) {
  const peering = { asn: 64512, drainTime: '0s', peers: [{ address: PEER[4], asn: 64500 }] };
  return `
    import { definePlugin, parseAddress, parsePrefix } from 'maglev-lb';
    import { admin, bgp } from 'maglev-lb/plugins';
    const mine = definePlugin({
      name: 'mine',
      control(controller) {
        const { hooks, log } = controller;
        const mode = controller.allocate(1);
        process.on('SIGUSR2', () => log.info('mode ' + (mode[0] = (mode[0] + 1) % 4)));
        hooks.commit.tap('mine', ({ vips }) => log.info('vips', Object.fromEntries(vips.map((vip) => [
          vip.config.name,
          { state: vip.state, reason: vip.reason, warning: vip.warning, members: vip.members.map(({ name }) => name),
            out: vip.backends.flatMap(({ address }) => vip.whyOut(address) ?? []) },
        ]))));
        ${control}
        return mode;
      },
      forward({ hooks }, _, mode) {
        hooks.classify.tap('mine', (batch) => {
          for (let i = 0; i < batch.size; i++) {
            const port = batch.sourcePort[i];
            if (port === 666 || mode[0] === 1 || (mode[0] === 3 && port < 10_000)) throw new Error('oops');
          }
        });
      },
    });
    export default {
      ...${JSON.stringify(config)},
      plugins: [mine(), admin(), ${bgp} && bgp(${JSON.stringify(peering)})],
    };`;
}

async function start(backends, { prepare = async (_) => {}, control = '', bgp = false, ...more } = {}) {
  const { network, host, peer } = await createPair();
  await host.ip(DEFAULT_ROUTE, `route add default via ${PEER[6]}`);
  await prepare(host);
  const config = configWith(backends, { port: { interface: 'eth0', driver: 'af_packet' }, ...more });
  const { path } = scratch({ 'config.ts': scriptOf(config, { control, bgp }) });
  const birdc = bgp && (await startBird(network, peer, BIRD));
  const wire = openWire(peer);
  const run = await startRun([path('config.ts')], host);
  const vips = () => run.log.findLast(({ msg }) => msg === 'vips');
  return {
    host,
    peer,
    wire,
    run,
    path,
    expectVip: (wanted, name = 'www') => eventually(() => expect(vips()[name]).toMatchObject(wanted)),
    expectHealthy: (isHealthy) =>
      eventually(async () => {
        const health = await host.run(['curl', '-sf', 'http://127.0.0.1:9464/healthz']);
        const isRouted = birdc ? (await birdc('show route')).includes(V) : isHealthy;
        expect([health.status === 0, isRouted]).toEqual([isHealthy, isHealthy]);
      }),
    doctor: async () =>
      JSON.parse(
        (await host.run([process.execPath, commandPath, 'doctor', '--json', path('config.ts')])).stdout,
      )
        .findings.filter(({ level }) => level !== 'ok')
        .map(({ message }) => message)
        .join('\n'),
    said: (pattern) => run.log.filter(({ msg }) => pattern.test(msg)).map(({ msg }) => msg),
  };
}

const secondInterface = (host) =>
  host.ip(
    'link add eth1 type veth peer name far1',
    'link set eth1 up',
    'link set far1 up',
    'address add 10.9.0.1/24 dev eth1',
  );

test("a VIP is withdrawn while its backends have no route, but not for a moment's loss", async () => {
  const { host, run, wire, expectVip, expectHealthy, said } = await start([A, B], { bgp: true });
  await expectHealthy(true);
  const commits = said(/^vips$/).length;
  await host.ip('route del default', `neighbour replace ${PEER[4]} dev eth0 nud failed`);
  await run.logged(/^vips$/, commits + 1);
  await host.ip(DEFAULT_ROUTE);
  await eventually(() => {
    wire.send([segment(1)]);
    expect(wire.packets().some(({ tunnel }) => tunnel)).toBe(true);
  });
  expect(said(/withdrawing|reached/)).toEqual([]);
  expect(run.log.filter(({ www }) => www && www.members.length !== 2)).toEqual([]);

  await host.ip('link set eth0 down');
  await run.logged(/the link is down/);
  await host.ip('link set eth0 up');
  await expectVip({ state: 'down', reason: expect.stringMatching(/no route to it leaves by eth0/) });
  await expectHealthy(false);
  expect(said(/flow again/)).toEqual([]);
  await host.ip(DEFAULT_ROUTE);
  await expectHealthy(true);
});

test('a gateway that stops answering takes the balancer out, until it answers again', async () => {
  const { host, peer, run, expectHealthy } = await start([A]);
  await peer.ip('link set eth0 arp off');
  await host.ip('neighbour flush dev eth0');
  await run.logged(/no backend can be reached.*the gateway 192.0.2.1 does not answer ARP/);
  await expectHealthy(false);
  await peer.ip('link set eth0 arp on');
  await expectHealthy(true);
});

test('backends that no packet can reach do not serve, and the doctor names them too', async () => {
  const lost = {
    '10.9.0.5': /its route \(10.9.0.0\/24\) leaves by eth1, and the port is eth0/,
    '10.8.0.1': /a route of this host refuses it/,
    '127.0.0.1': /an address of this host/,
    [HOST[4]]: /an address of this host/,
    [HOST[6]]: /an address of this host/,
    '192.0.2.99': /does not answer ARP on eth0/,
  };
  const { host, run, wire, expectVip, expectHealthy, doctor } = await start([A, ...Object.keys(lost)], {
    prepare: async (host) => {
      await secondInterface(host);
      // A management link's default route does not take the backends from the port.
      await host.ip('route add blackhole 10.8.0.0/16', 'route prepend default via 10.9.0.2');
    },
    control: `hooks.plan.tap('mine', ({ vips: [vip] }) => {
      vip.members = [...vip.members, { address: parseAddress('${PEER[4]}') }];
    });`,
    pools: { far: { backends: [A] } },
    vips: {
      direct: { address: '203.0.113.11', port: 80, pools: ['far'], encap: 'l2' },
      near: { address: '192.0.2.50', port: 80, pools: ['far'] },
    },
  });
  const reasons = Object.keys(lost)
    .sort()
    .map((address) => expect.stringMatching(lost[address]));
  await expectVip({ state: 'serving', members: [A, PEER[4]], out: reasons });
  await expectVip({ state: 'down', reason: expect.stringMatching(/behind the gateway/) }, 'direct');
  await expectVip({ warning: expect.stringMatching(/192.0.2.50 is on the subnet of eth0.*ARP/) }, 'near');
  await expectHealthy(true);
  wire.send(range(100, 1).map((port) => segment(port)));
  expect(new Set((await wire.tunnelled(100)).map(({ destination }) => destination))).toEqual(
    new Set([A, PEER[4]]),
  );
  const findings = await doctor();
  for (const pattern of [...Object.values(lost), /behind the gateway/, /192.0.2.50 is on the subnet/])
    expect(findings).toMatch(pattern);

  await host.ip('address del 10.9.0.1/24 dev eth1', 'address add 192.0.2.50/32 dev lo');
  await expectVip({ members: [A, '10.9.0.5', PEER[4]] });
  await eventually(() => expect(run.log.findLast(({ near }) => near).near).not.toHaveProperty('warning'));
});

test('each tunnel fits its own route', async () => {
  const C6 = '2001:db8:b::1';
  const { host, wire, run, said } = await start([A, B, C6], {
    prepare: async (host) => {
      await host.ip(`route add ${A} via ${PEER[4]} mtu 1400`);
      await host.sysctl({ 'net.ipv6.conf.eth0.mtu': 1300 });
    },
    vip: { protocol: ['tcp', 'udp'] },
  });
  const longest = async (firstPort) => {
    wire.frames.length = 0;
    wire.send(
      range(40, firstPort).map((sourcePort) =>
        udp({ from: CLIENT, to: V, sourcePort, length: 1450, df: false }),
      ),
    );
    await eventually(() =>
      expect(new Set(wire.packets().map(({ inner }) => inner?.sourcePort)).size).toBeGreaterThan(40),
    );
    const lengths = {};
    for (const frame of wire.frames.filter((each) => each.length > 1000)) {
      const { destination } = decode(frame);
      lengths[destination] = Math.max(lengths[destination] ?? 0, frame.length - 14);
    }
    return lengths;
  };
  expect(await longest(1000)).toEqual({ [A]: 1396, [B]: 1474, [C6]: 1296 });
  const commits = said(/^vips$/).length;
  await host.ip(`route replace ${A} via ${PEER[4]} mtu 1200`);
  await run.logged(/^vips$/, commits + 1);
  expect(await longest(2000)).toMatchObject({ [A]: 1196, [B]: 1474 });
});

test('a tap that throws on every batch takes the balancer out until it stops, and one packet does not', async () => {
  const { wire, run, expectHealthy, said } = await start([A], { bgp: true });
  const nextMode = (mode) => run.child.kill('SIGUSR2') && run.logged(new RegExp(`^mode ${mode}`));
  const sendSlowly = async (ports) => {
    for (const port of ports) {
      wire.send([segment(port)]);
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
  };
  await expectHealthy(true);
  await sendSlowly(new Array(200).fill(666));
  expect(said(/withdrawing|every batch/)).toEqual([]);

  await nextMode(1);
  wire.send([segment(1)]);
  await expectHealthy(false);
  expect(said(/every batch/)).toEqual([expect.stringContaining('the classify tap of the plugin "mine"')]);
  await nextMode(2);
  await expectHealthy(true);

  // This fault spares the balancer's own test frames.
  await nextMode(3);
  await eventually(async () => {
    await sendSlowly(range(50, 1));
    expect(said(/every batch/)).toHaveLength(2);
  });
  wire.send([segment(20_000)]);
  await expectHealthy(true);
  const { counters, dropped } = await run.stop();
  expect([counters.emitted, counters.sent, Object.keys(dropped)]).toEqual([0, 1, ['plugin-error']]);
});

test('a second balancer on one interface is refused only if it shares a VIP', async () => {
  const { host, wire } = await start([A]);
  const config = (vip) => configWith([B], { port: { interface: 'eth0', driver: 'af_packet' }, vip });
  const { path } = scratch({ 'same.json': config({ port: '1-100' }), 'other.json': config({ port: 443 }) });
  const second = await host.run([process.execPath, commandPath, 'run', path('same.json')]);
  expect([second.status, second.stderr]).toEqual([
    1,
    expect.stringMatching(/another balancer .* serves the VIP "www" on eth0/),
  ]);
  await startRun([path('other.json')], host);
  wire.send([segment(1), segment(2, 'A', { port: 443 })]);
  expect((await wire.tunnelled(2)).map(({ destination }) => destination).sort()).toEqual([A, B]);
});

test("a claim of the host's own address on af_xdp is an error", async () => {
  const { host } = await createPair();
  const config = configWith([A], { port: { interface: 'eth0', driver: 'af_xdp' }, nextHopMac: PEER.mac });
  const control = `hooks.build.tap('mine', (build) => build.claim({ to: [parsePrefix('${HOST[4]}')] }));`;
  const { path } = scratch({ 'config.ts': scriptOf(config, { control }) });
  const { status, stderr } = await host.run([process.execPath, commandPath, 'run', path('config.ts')]);
  expect([status, stderr]).toEqual([1, expect.stringContaining('plugin "mine": it claims 192.0.2.11')]);
});
