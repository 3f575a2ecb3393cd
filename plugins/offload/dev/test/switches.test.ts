// Two balancers and two real switches. The tests follow on from each other.
import { createCipheriv } from 'node:crypto';
import { createRig } from 'maglev-lb/testing';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { writeConfig } from '../../../../dev/test/lab-support.ts';
import { remote } from '../../../../dev/test/support/linux-remote.ts';
import { type Crowd, openCrowd } from '../../../../lab/crowd.ts';
import { type Lab, startLab } from '../../../../lab/lab.ts';
import { addressFromBytes } from '../../../../platform/address.ts';
import { commandPath } from '../../../../platform/package-root.ts';
import { sctp, tcp, udp } from '../../../../platform/packets.ts';
import type { LabSwitch } from '../../lab/switch.ts';
import { labSwitches } from '../../lab/switches.ts';
import { optionsSchema } from '../../options.ts';
import { connectOvs } from '../../ovs/driver.ts';
import { ADMIN_PORT, fromClient, indexBytes, nextHops, statusReaders, tunnelledTo } from './support.ts';

const [WWW, SIX, STICKY] = ['203.0.113.10', '2001:db8:f::10', '203.0.113.11'];
const BACKENDS = ['198.51.100.1', '198.51.100.2', { address: '2001:db8:b::1', weight: 2 }];
const FOUR = '203.0.113.12';
const LATE = '203.0.113.15';
const ADDED = '198.51.100.3';
const FOREIGN = 'cookie=0x7,priority=40000,ip,nw_dst=203.0.113.13,actions=drop';

function config(assignment, backends = BACKENDS) {
  const service = {
    port: [80, '5000-5100'],
    protocol: ['tcp', 'udp', 'sctp'],
    offload: true,
    tableSize: 509,
  };
  const switches = [1, 2].map((n) => ({
    name: `sw${n}`,
    address: `192.0.2.2${n}`,
    source: [`192.0.2.2${n}`, `2001:db8::2${n}`],
    tables: { ecmp: 1600 },
    bgp: { asn: 65100 + n, holdTime: '30s' },
  }));
  return {
    hashSeed: 4_000_000_007,
    pools: { web: { backends }, all: { backends: [...BACKENDS, ADDED] } },
    vips: {
      www: { address: WWW, port: 80, protocol: 'tcp', offload: true, tableSize: 509, pools: ['web'] },
      six: { address: SIX, ...service, pools: ['all'] },
      sticky: { address: STICKY, ...service, hash: 'client', pools: ['all'] },
      four: { address: FOUR, ...service, pools: ['all'] },
      taken: { address: '203.0.113.13', ...service, pools: ['all'] },
      late: { address: LATE, port: 80, protocol: 'tcp', offload: true, tableSize: 401, pools: ['web'] },
      large: { address: '203.0.113.14', ...service, tableSize: 1009, pools: ['all'] },
    },
    plugins: [
      { use: 'admin', options: { listen: `127.0.0.1:${ADMIN_PORT}` } },
      { use: 'conntrack', options: { capacity: 10_000, timeouts: { tcpClosing: '1s' } } },
      {
        use: 'bgp',
        options: {
          asn: 65001,
          peers: [],
          drainTime: '0s',
          aggregates: ['203.0.113.0/24', '2001:db8:f::/48'],
        },
      },
      {
        use: 'offload',
        options: { switches, assignment, lease: '3s', settleTime: '500ms', learnTime: '2s' },
      },
    ],
  };
}
const OTHERS = { six: 'sw1', sticky: 'sw2', four: 'sw1', large: 'sw1' };

let lab: Lab;
let built: readonly LabSwitch[];
let readers: Awaited<ReturnType<typeof statusReaders>>;
let crowd: Crowd;
let census: Awaited<ReturnType<Crowd['census']>>;

const until = (condition) => vi.waitFor(condition, { timeout: 45_000, interval: 100 });
const running = () => readers.filter((_, i) => lab.balancers[i].forwarding);
const statuses = () => Promise.all(running().map(async (read) => (await read()).offload));
const rules = (n, ...filter) => built[n].exec(['ovs-ofctl', '-OOpenFlow14', 'dump-flows', 'br0', ...filter]);

/** A VIP as the leader of a switch sees it. */
async function placement(name, on = 'sw1') {
  const leaders = (await statuses()).filter(({ switches }) =>
    switches.some((one) => one.name === on && one.state === 'leading'),
  );
  expect(leaders).toHaveLength(1);
  return leaders[0].vips.find((vip) => vip.name === name);
}

async function reload(...args: Parameters<typeof config>) {
  writeConfig('offload', config(...args));
  for (const balancer of lab.balancers) balancer.signal('SIGHUP');
}

async function offloadedTo(n, name = 'www', address = WWW) {
  const { name: on, address: own } = built[n];
  await until(async () =>
    expect(await placement(name, on)).toMatchObject({ state: 'offloaded', switch: on }),
  );
  await until(async () => expect(await nextHops(lab, address)).toEqual([own[address.includes(':') ? 6 : 4]]));
}

/** How many packets of `www` the balancers have counted. */
async function packetsToSoftware() {
  const all = await Promise.all(running().map((read) => read()));
  return all.reduce((sum, { vips }) => sum + vips.find(({ name }) => name === 'www').packets, 0);
}

beforeAll(async () => {
  lab = await startLab({
    config: writeConfig('offload', config(OTHERS)),
    balancers: 2,
    bgp: { interval: 400, multiplier: 5 },
  });
  built = lab.find(labSwitches);
  readers = await statusReaders(lab);
  await built[0].exec(['ovs-ofctl', 'add-flow', 'br0', FOREIGN]);
  // Random flows would only fill the switch's cache, which it goes through again after every change.
  for (const one of built)
    await one.exec(['ovs-vsctl', 'set', 'open_vswitch', '.', 'other_config:flow-limit=1000']);
});
afterAll(() => lab?.close());

test("a VIP stays in software if the switch is full, or has another's rule for its address", async () => {
  await until(async () => expect((await placement('large')).reason).toContain('ecmp table is full'));
  await reload({ ...OTHERS, taken: 'sw1' });
  await until(async () => expect((await placement('taken')).reason).toContain('not ours'));
  const shown = await lab.balancers[0].host.exec([process.execPath, commandPath, 'status']);
  expect(shown).toMatch(/^sw1 +192\.0\.2\.21 +\w+/m);
  expect(shown).toMatch(/^taken +sw1 +software +\w+/m);
  expect(await rules(0, 'cookie=0x7/-1')).toContain('nw_dst=203.0.113.13 actions=drop');
  for (const address of ['203.0.113.13', '203.0.113.14']) expect(await nextHops(lab, address)).toEqual([]);
});

test('a ping to an offloaded VIP reaches the software by way of the switch', async () => {
  await offloadedTo(0, 'six', SIX);
  await offloadedTo(0, 'four', FOUR);
  for (const address of [FOUR, SIX]) await until(() => lab.client.exec(['ping', '-c1', '-W1', address]));
  expect((await lab.survey(SIX, { count: 20 })).failed).toBe(0);
});

test('the switch and the software give 100,000 random flows the same backends', async () => {
  await offloadedTo(1, 'sticky', STICKY);
  const noise = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16)).update(
    Buffer.alloc(2 ** 22),
  );
  let drawn = 0;
  const random = () => noise.readUInt32BE(4 * drawn++);
  const rig = await createRig({
    ...config({}),
    source: ['192.0.2.11', '2001:db8::11'],
    nextHopMac: '02:00:00:00:00:02',
  } as never);
  const router = remote(lab.router);
  // The backends have no need of all this.
  await lab.router.exec([
    'nft',
    'add table inet mute; add chain inet mute in { type filter hook forward priority 0; }; add rule inet mute in meta l4proto gre drop',
  ]);
  for (const [n, count, addresses] of [
    [0, 90_000, [FOUR, SIX]],
    [1, 10_000, [STICKY]],
  ] as const) {
    const templates = addresses.flatMap((to) =>
      [tcp, udp, sctp].flatMap((build) =>
        [80, 5000, 5037, 5100].map((port) => {
          const from = to.includes(':') ? '2001:db8:c::7' : '198.18.0.7';
          return { to, frame: build({ from, to, port, payload: indexBytes(0) }) };
        }),
      ),
    );
    const frames = Array.from({ length: count }, (_, i) => {
      const { to, frame } = templates[i % templates.length];
      return fromClient(frame, to, random, i);
    });
    const software = rig
      .send(frames)
      .map((sent) => (sent[14] >> 4 === 4 ? sent.toString('hex', 30, 34) : sent.toString('hex', 38, 54)));
    const names = new Map(
      [...new Set(software)].map((hex) => [hex, addressFromBytes(Buffer.from(hex, 'hex')).text]),
    );
    expect([software.length, names.size]).toEqual([count, 4]);
    const switched = await tunnelledTo(router, built[n].host.name, frames);
    expect(switched.filter((backend, i) => backend !== names.get(software[i])).length).toBe(0);
  }
  await lab.router.exec(['nft', 'delete table inet mute']);
  await router.kill();
  rig.stop();
});

test('200 connections survive an offload, after which the software gets none of their packets', async () => {
  crowd = await openCrowd(lab.client, WWW, 200);
  census = await crowd.census();
  expect(census.broken).toEqual([]);
  expect(Object.keys(census.backends)).toHaveLength(3);
  await reload({ www: 'sw1' });
  await offloadedTo(0);
  expect(await crowd.census()).toEqual(census);
  // On a starved machine the lease can run out, which brings the VIP back for a moment.
  await until(async () => {
    const before = await packetsToSoftware();
    expect(before).toBeGreaterThan(200);
    expect(await crowd.census()).toEqual(census);
    expect(await packetsToSoftware()).toBe(before);
  });
  await until(async () => expect((await placement('www')).packets).toBeGreaterThanOrEqual(400));
  for (const { host } of lab.balancers) {
    await until(async () => {
      const metrics = await host.exec(['curl', '-s', `http://127.0.0.1:${ADMIN_PORT}/metrics`]);
      expect(metrics).toContain('maglev_offload_switch_up{switch="sw1"} 1');
      expect(metrics).toContain('maglev_offload_vip_offloaded{vip="www"} 1');
      expect(metrics).toContain('maglev_offload_vip_offloaded{vip="large"} 0');
      expect(
        Number(/^maglev_offload_vip_packets_total{vip="www"} (\d+)/m.exec(metrics)[1]),
      ).toBeGreaterThanOrEqual(400);
    });
  }
});

test('the connections survive a move to a second switch, its death, and the return to software', async () => {
  await reload({ www: 'sw2' });
  await offloadedTo(1);
  expect(await rules(0, `ip,nw_dst=${WWW}`)).not.toContain('cookie');
  expect(await crowd.census()).toEqual(census);

  const before = await packetsToSoftware();
  await built[1].kill();
  await until(async () => expect(await nextHops(lab, WWW)).toEqual([]));
  expect(await crowd.census()).toEqual(census);
  expect(await packetsToSoftware()).toBeGreaterThan(before);
  await until(async () => {
    for (const { switches, vips } of await statuses()) {
      expect(switches[1].state).toBe('unreachable');
      expect(vips[0]).toMatchObject({ state: 'software', reason: expect.stringContaining('unreachable') });
    }
  });
});

test('a new backend brings a VIP back until the connections that only the switch has seen are over', async () => {
  await crowd.close();
  await reload({ late: 'sw1' });
  await offloadedTo(0, 'late', LATE);
  crowd = await openCrowd(lab.client, LATE, 100);
  census = await crowd.census();
  await reload({ late: 'sw1' }, [...BACKENDS, ADDED]);
  await until(async () => {
    await crowd.census();
    for (const { vips } of await statuses())
      expect(vips.find(({ name }) => name === 'late').reason).toContain('would move a tracked flow');
  });
  expect(await nextHops(lab, LATE)).toEqual([]);
  expect(await crowd.census()).toEqual({ ...census, broken: [] });
  await crowd.close();
  await offloadedTo(0, 'late', LATE);
  expect(Object.keys((await lab.survey(LATE)).backends)).toContain(ADDED);
});

test('the switch itself refuses every change from a controller without the lease', async () => {
  const port = await lab.expose(lab.balancers[0].host, 6653, '192.0.2.21');
  const options = { name: 'sw1', address: '127.0.0.1', port, source: '192.0.2.21', bgp: { asn: 1 } };
  const { switches } = optionsSchema.parse({ switches: [options] });
  const driver = await connectOvs(switches[0], { id: 1, group: 1 }, { lease: () => 20_000, onClose() {} });
  const { lease, holdings } = await driver.read();
  expect([lease, holdings.size]).toEqual(['theirs', 1]);
  const [id] = holdings.keys();
  await expect(driver.remove(id)).rejects.toThrow('another controller has the lease');
  await expect(driver.claim(switches[0].source[0])).rejects.toThrow('another controller has the lease');
  expect((await driver.read()).holdings.get(id).entries).toEqual({ host: 1, ecmp: 401, tunnel: 4 });
  driver.close();
});

test('a switch that comes back with too little room gets none of the rules', async () => {
  await built[1].start();
  const limit =
    '-- --id=@t create flow_table flow_limit=100 overflow_policy=refuse -- set bridge br0 flow_tables:200=@t';
  await built[1].exec(['ovs-vsctl', ...limit.split(' ')]);
  await reload({ late: 'sw1', four: 'sw2' }, [...BACKENDS, ADDED]);
  await until(async () => expect((await placement('four', 'sw2')).reason).toBe("the switch's table is full"));
  expect(await rules(1, 'table=200,reg0=7')).not.toContain('cookie');
  expect((await lab.survey(FOUR, { count: 20 })).failed).toBe(0);
});

test('a rule that is deleted by hand comes back', async () => {
  await built[0].exec(['ovs-ofctl', 'del-flows', 'br0', 'table=200,reg0=7']);
  await until(async () => expect(await rules(0, 'table=200,reg0=7')).toContain('cookie'));
  await offloadedTo(0, 'late', LATE);
});

test('when the leader dies, the other balancer adopts its rules and leaves the rest alone', async () => {
  await lab.survey(LATE);
  await until(async () => expect((await placement('late')).packets).toBeGreaterThanOrEqual(100));
  const { packets } = await placement('late');
  const leader = (await statuses()).findIndex(({ switches }) => switches[0].state === 'leading');
  await lab.balancers[leader].stop('SIGKILL');
  await offloadedTo(0, 'late', LATE);
  expect((await placement('late')).packets).toBeGreaterThanOrEqual(packets);
  expect(await rules(0, 'cookie=0x7/-1')).toContain('actions=drop');

  await lab.balancers[1 - leader].stop();
  await until(async () => expect(await nextHops(lab, LATE)).toEqual([]));
  for (const { logs } of lab.balancers) expect(logs.filter(({ level }) => level === 'error')).toEqual([]);
});
