// What the router sees when the balancer or the path fails, and what the balancer does when the peer does.
import { readFileSync } from 'node:fs';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { createNetwork, type Host, type Network } from '../../lab/namespace.ts';
import { packageRoot } from '../../platform/package-root.ts';
import { encodeBfd } from '../../plugins/bgp/bfd/packet.ts';
import { KEEPALIVE, message, routerOpen } from '../../plugins/bgp/fixtures.ts';
import { eventually, type Shell, startBalancer, startBird, type TestBalancer } from './support/bgp.ts';
import { type Remote, remote } from './support/linux-remote.ts';

const VIP = '203.0.113.10';
const bird = { address: '192.0.2.1', asn: 65000 };

let network: Network;
let router: Host;
let lb: Host;
let other: Host;
let balancer: TestBalancer;

beforeAll(async () => {
  network = await createNetwork();
  [router, lb, other] = await network.addHosts('router', 'lb', 'other');
  await network.apply({
    links: [
      [
        { host: router, name: 'eth0', addresses: ['192.0.2.1/24', '2001:db8::1/64'] },
        { host: lb, name: 'eth0', addresses: ['192.0.2.11/24', '2001:db8::11/64'] },
      ],
      [
        { host: other, name: 'eth0', addresses: ['10.0.0.1/24'] },
        { host: lb, name: 'eth1', addresses: ['10.0.0.2/24'] },
      ],
    ],
  });
});
afterAll(() => network.close());

async function start(options) {
  const vips = { www: VIP, six: '2001:db8:f::10' };
  balancer = await startBalancer(network, lb, ['192.0.2.11'], { asn: 65001, ...options }, vips);
}

function expectPeer(expected, index = 0) {
  return eventually(async () => expect((await balancer.peers())[index]).toMatchObject(expected));
}

describe("with the README's BIRD config", () => {
  /** Slow enough to outlast the stalls of a loaded machine, and far quicker than the hold timer. */
  const withBfd = { peers: [bird], holdTime: '240s', bfd: { interval: '500ms', multiplier: 6 } };

  let birdc: Shell;

  const expectRouted = (routed: boolean) =>
    eventually(async () => {
      const table = await router.ip('route show table all proto bird');
      const routes = [`${VIP} via 192.0.2.11`, '2001:db8:f::10 via 2001:db8::11'];
      expect(routes.map((route) => table.includes(route))).toEqual([routed, routed]);
    });

  beforeAll(async () => {
    const readme = readFileSync(`${packageRoot}/plugins/bgp/README.md`, 'utf8');
    birdc = await startBird(network, router, /```bird\n(.*?)```/s.exec(readme)[1]);
  });
  afterEach(async () => {
    await balancer.stop('SIGKILL');
    await expectRouted(false);
  });

  test('SIGTERM withdraws the routes while the session and the port stay up', async () => {
    await start({ peers: [bird], drainTime: '1h' });
    await expectRouted(true);
    balancer.child.kill('SIGTERM');
    await expectRouted(false);
    await expectPeer({ state: 'established', sessions: 1, routes: 0 });
    expect(balancer.logged('stopped')).toEqual([]);
    expect(await balancer.stop('SIGTERM')).toBe(0);
  });

  test('the default drain is 5 s if routes were announced, and none otherwise', async () => {
    await start({ peers: [bird] });
    await expectRouted(true);
    balancer.child.kill('SIGTERM');
    await eventually(() => expect(balancer.logged('draining')).toMatchObject([{ seconds: 5 }]));
    await balancer.stop('SIGTERM');

    await start({ peers: [{ ...bird, port: 1179 }] });
    await expectPeer({ sessions: 0, lastError: { message: 'the peer refused the connection' } });
    expect([await balancer.stop('SIGTERM'), balancer.logged('draining')]).toEqual([0, []]);
  });

  test('BFD outlasts a busy main thread, but takes the routes from a frozen balancer until it thaws', async () => {
    await start(withBfd);
    await expectPeer({ state: 'established', bfd: 'up' });
    await expectRouted(true);
    await eventually(async () => expect(await birdc('show bfd sessions')).toMatch(/ Up .* 3\.000/));
    balancer.blockMainThread(3500);
    await expectPeer({ state: 'established', bfd: 'up', sessions: 1 });
    expect(balancer.logged('BFD is down')).toEqual([]);

    balancer.child.kill('SIGSTOP');
    await expectRouted(false);
    balancer.child.kill('SIGCONT');
    await expectRouted(true);
    await expectPeer({ state: 'established', bfd: 'up' });
  });

  test('BFD does not keep the routes of a main thread that hangs', async () => {
    await start(withBfd);
    await expectPeer({ state: 'established', bfd: 'up' });
    await expectRouted(true);
    balancer.blockMainThread(100_000);
    await expectRouted(false);
    expect(balancer.child.exitCode).toBeNull();
  });

  test('BFD ends the session when the router goes silent', async () => {
    await start(withBfd);
    await expectPeer({ state: 'established', bfd: 'up' });
    const rules = 'table ip mute { chain out { type filter hook output priority 0; drop; }; }';
    await router.exec(['nft', rules]);
    await eventually(() => {
      expect(balancer.logged('BGP session is down')).toMatchObject([
        { reason: expect.stringMatching(/BFD down.*no packet for/) },
      ]);
    });
    await router.exec(['nft', 'delete table ip mute']);
    await expectPeer({ state: 'established', bfd: 'up' });
  });
});

describe('with a faulty peer', () => {
  let onPeer: Remote;
  const heard = (): Promise<string[]> => onPeer((s) => s.heard);
  const say = (bytes: Buffer) => onPeer((s, text) => void s.latest.write(text, 'hex'), bytes.toString('hex'));
  const lastWords = (body: string) =>
    expect.stringMatching(new RegExp(`${message(3, body).toString('hex')}$`));

  beforeAll(async () => {
    onPeer = remote(other);
    // It opens each session, keeps what it hears on each connection, and sends keepalives until told not to.
    await onPeer(
      (s, open, keepalive) => {
        s.heard = [];
        const server = s.net.createServer((socket) => {
          const i = s.heard.push('') - 1;
          s.latest = socket.on('error', () => {}).setEncoding('hex');
          socket.on('data', (text) => s.heard.splice(i, 1, s.heard[i] + text));
          socket.write(open + keepalive, 'hex');
          s.keepalives = setInterval(() => socket.write(keepalive, 'hex'), 200);
        });
        return s.once(server.listen(179, '10.0.0.1'), 'listening');
      },
      routerOpen({ holdSeconds: 3 }).toString('hex'),
      KEEPALIVE.toString('hex'),
    );
    await start({ peers: [{ address: '10.0.0.1', asn: 65000, bfd: true }] });
    await expectPeer({ state: 'established', routes: 1 });
  });

  test('a peer that goes silent without closing is dropped by the hold timer, and we reconnect', async () => {
    await onPeer((s) => clearInterval(s.keepalives));
    await expectPeer({ state: 'established', lastError: { message: 'we sent: hold timer expired (4/0)' } });
    expect(await heard()).toContainEqual(lastWords('0400'));
  });

  test('a flood of garbage gets its NOTIFICATION, and we reconnect', async () => {
    await say(Buffer.alloc(500_000, 'A'));
    await expectPeer({ state: 'established', lastError: { message: expect.stringContaining('(1/1)') } });
    expect(await heard()).toContainEqual(lastWords('0101'));
  });

  test('BFD ignores damaged packets, and those from beyond the link', async () => {
    const poll = (myDiscriminator: number) =>
      encodeBfd({
        ...{ diagnostic: 0, state: 'admin-down', poll: true, multiplier: 3, myDiscriminator },
        ...{ yourDiscriminator: 0, desiredMinTx: 1000, requiredMinRx: 1000 },
      });
    const packets = [
      [254, poll(1)],
      [255, poll(2).subarray(0, 23)],
      [255, Buffer.alloc(0)],
      [255, Buffer.alloc(1400, 0xff)],
      [255, poll(3)],
    ].map(([ttl, bytes]) => [ttl, bytes.toString('hex')]);
    const firstAnswered = await onPeer(async (s, all) => {
      const socket = s.dgram.createSocket('udp4');
      await s.once(socket.bind(3784, '10.0.0.1'), 'listening');
      const answer = new Promise((resolve) => {
        socket.on('message', (bytes) => bytes[1] & 0x10 && resolve(bytes.readUInt32BE(8)));
      });
      for (const [ttl, text] of all) {
        socket.setTTL(ttl);
        await new Promise((sent) => socket.send(Buffer.from(text, 'hex'), 3784, '10.0.0.2', sent));
      }
      return answer;
    }, packets);
    expect(firstAnswered).toBe(3);
  });

  test('no route stands while the port has no link', async () => {
    await router.ip('link set eth0 down');
    await expectPeer({ state: 'established', routes: 0 });
    const withdrawal = message(2, '0005 20cb00710a 0000').toString('hex');
    await eventually(async () => expect((await heard()).at(-1)).toContain(withdrawal));
    await router.ip('link set eth0 up');
    await expectPeer({ state: 'established', routes: 1 });
  });
});
