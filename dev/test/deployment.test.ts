// Follows docs/operate/deployment.md on hosts of its own. The tests run in order, and share one balancer.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { hostEnvironment } from '../../lab/host.ts';
import { createNetwork, type Host, type Network } from '../../lab/namespace.ts';
import { commandPath, packageRoot } from '../../platform/package-root.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { eventually, startBird } from './support/bgp.ts';
import { blocksOf } from './support/markdown.ts';

const VIP = '203.0.113.10';
const BACKENDS = ['198.51.100.1', '198.51.100.2', '198.51.100.3'];
const root = scratchFolder();
const home = join(root, 'etc/maglev');
const env = { PATH: `${join(root, 'bin')}:${hostEnvironment().PATH}` };

/** The page's block that holds this text, with the system's folders moved into our own. */
function block(text) {
  const [{ code }, ...others] = blocksOf('docs/operate/deployment.md').filter(({ code }) =>
    code.includes(text),
  );
  expect(others).toEqual([]);
  return code.replace(/\/(etc|var\/lib)\/maglev/g, `${root}$&`);
}

/** A web server that answers with its host's address, and a log server that answers with a datagram's length. */
const SERVERS = String.raw`
  use IO::Socket::INET; use IO::Select;
  my ($web, $logs) = map { IO::Socket::INET->new(LocalPort => $_, Listen => 64) or die $@ } 80, 514;
  my $udp = IO::Socket::INET->new(LocalAddr => "${VIP}", LocalPort => 514, Proto => "udp") or die $@;
  $SIG{PIPE} = "IGNORE";
  my $all = IO::Select->new($web, $logs, $udp);
  while (1) { for my $ready ($all->can_read) {
    if ($ready == $udp) { $udp->recv(my $data, 65535); $udp->send(length $data); next }
    my $client = $ready->accept or next;
    next if $ready == $logs;
    while (<$client>) { last if /^\r$/ }
    print $client "HTTP/1.0 200 OK\r\n\r\n$ARGV[0]\n";
  } }`;

const SEND_LARGE = `
  use IO::Socket::INET; alarm 3;
  my $socket = IO::Socket::INET->new(PeerAddr => "${VIP}:514", Proto => "udp");
  $socket->send("x" x 4000); $socket->recv(my $answer, 100); print $answer`;

let network: Network;
let client: Host;
let router: Host;
let lb: Host;

const sh = (script, host = lb, cwd = home) => host.exec(['sh', '-ec', script], { cwd, env });

/** The backends that answer 40 new connections. */
async function answering() {
  const output = await client.exec(['curl', '-fsS', '-m5', ...Array(40).fill(`http://${VIP}/`)]);
  return [...new Set(output.trim().split('\n'))].sort();
}

async function buildNetwork() {
  network = await createNetwork();
  let backends: Host[];
  [client, router, lb, ...backends] = await network.addHosts('client', 'router', 'lb', 'b1', 'b2', 'b3');
  // The links that carry tunnels have room for their header.
  const mtu = 1600;
  await network.apply({
    sysctls: [[router, { 'net.ipv4.ip_forward': 1 }]],
    bridges: [{ host: router, name: 'servers', addresses: ['198.51.100.254/24'], mtu }],
    links: [
      [
        { host: router, name: 'outside', addresses: ['10.0.0.1/24'] },
        { host: client, name: 'eth0', addresses: ['10.0.0.2/24'] },
      ],
      [
        { host: router, name: 'lb', addresses: ['192.0.2.1/24'], mtu },
        { host: lb, name: 'eth0', addresses: ['192.0.2.11/24'], mtu },
      ],
      ...backends.map((host, i) => [
        { host: router, name: host.name, bridge: 'servers', mtu },
        { host, name: 'eth0', addresses: [`${BACKENDS[i]}/24`], mtu },
      ]),
    ],
    ip: [
      [client, 'route add default via 10.0.0.1'],
      [lb, 'route add default via 192.0.2.1'],
      ...backends.map((host) => [host, 'route add default via 198.51.100.254']),
    ],
  });
  const routerSide = blocksOf('plugins/bgp/README.md').find(({ language }) => language === 'bird');
  await startBird(network, router, routerSide.code);
  // This kernel may lack GRE, so the backends take the page's other way.
  await Promise.all(
    backends.map(async (host, i) => {
      host.spawn(['maglev', 'endpoint', '--vip', VIP, '--from', '192.0.2.0/24'], { env, stdio: 'ignore' });
      await eventually(async () => expect(await host.ip('address')).toContain(VIP));
      host.spawn(['perl', '-e', SERVERS, BACKENDS[i]], { stdio: 'ignore' });
    }),
  );
}

beforeAll(async () => {
  for (const folder of ['bin', 'etc', 'var/lib/maglev']) mkdirSync(join(root, folder), { recursive: true });
  symlinkSync(commandPath, join(root, 'bin/maglev'));
  await buildNetwork();
  // There is no user `maglev` here.
  await sh(block('maglev init').replace('chgrp maglev', 'chgrp "$(id -g)"'), lb, root);
  writeFileSync(join(home, 'maglev.config.ts'), block('defineConfig'));
  const unit = readFileSync(join(packageRoot, 'deploy/systemd/maglev.service'), 'utf8');
  const service = lb.spawn(/^ExecStart=(.*)/m.exec(unit)[1].split(' '), { cwd: home, env });
  let log = '';
  service.stderr.on('data', (text) => {
    log += text;
  });
  await eventually(() => expect(log).toContain('announcing routes'));
});
afterAll(() => network?.close());

test('the VIP serves both backends, and large UDP', async () => {
  await eventually(async () => expect(await answering()).toEqual(BACKENDS.slice(0, 2)));
  await eventually(async () => expect(await client.exec(['perl', '-e', SEND_LARGE])).toBe('4000'));
});

test('status shows the balancer, and a drain and its end move new connections', async () => {
  expect(await sh(block('maglev status'))).toMatch(/syslog.*192\.0\.2\.1\b.*198\.51\.100\.2/s);
  await eventually(async () => expect(await answering()).toEqual([BACKENDS[1]]));
  await sh(block('--restore'));
  await eventually(async () => expect(await answering()).toEqual(BACKENDS.slice(0, 2)));
});

test('a config that is renamed into place is served after a reload', async () => {
  await sh(block('maglev reload'));
  await eventually(async () => expect(await answering()).toEqual([BACKENDS[0], BACKENDS[2]]));
});

test('another host reads the metrics with a token that cannot drain', async () => {
  expect(await sh(block('/metrics'), router)).toMatch(/^maglev_vip_packets_total\{vip="www"\} [1-9]/m);
  await expect(sh('maglev drain 198.51.100.1 --token-file read-only-token')).rejects.toThrow('read-only');
});

test("the host's firewall does not stop a VIP's packets", async () => {
  const chain = (hook) =>
    `chain ${hook} { type filter hook ${hook} priority 0; iif eth0 ip saddr 10.0.0.2 drop; };`;
  await lb.exec(['nft', `table inet wall { ${['prerouting', 'input', 'forward'].map(chain).join(' ')} }`]);
  expect((await client.run(['curl', '-m1', 'http://192.0.2.11:9464/healthz'])).status).toBe(28);
  expect(await answering()).toEqual([BACKENDS[0], BACKENDS[2]]);
});
