// Runs the unit's own commands, with its user's rights and its environment. No systemd is started.
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, copyFileSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { mayLoadXdp } from '../../cli/hosts/machine-checks.ts';
import { startLab } from '../../lab/lab.ts';
import { commandPid, exitStatus } from '../../lab/namespace.ts';
import { compileDpdkAddon } from '../../platform/dpdk/addon.ts';
import { compileSystemAddon } from '../../platform/linux/system.ts';
import { commandPath, packageRoot } from '../../platform/package-root.ts';
import { folder, until, url } from './lab-support.ts';

const [plain, sharded] = ['maglev.service', 'maglev@.service'].map((name) =>
  join(packageRoot, 'deploy/systemd', name),
);
const VIP = '203.0.113.10';

/** Stands in for systemd's end of sd_notify. */
const LISTENER = String.raw`
  use Socket; $| = 1;
  socket my $s, AF_UNIX, SOCK_DGRAM, 0; bind $s, pack_sockaddr_un "\0notify" or die $!;
  print "bound"; recv $s, my $message, 100, 0; print $message`;

test('both units pass systemd-analyze verify, and differ only in the shard', () => {
  const result = spawnSync('systemd-analyze', ['verify', plain, sharded], { encoding: 'utf8' });
  // It also remarks on the machine's own units.
  expect([result.status, result.stderr.match(/.*maglev.*/g)]).toEqual([0, null]);
  const withoutShard = readFileSync(sharded, 'utf8').replace(/(, shard | --shard |-)%i/g, '');
  expect(withoutShard).toBe(readFileSync(plain, 'utf8'));
});

/** An ordinary user's lab has no second user, so there root gives up being special. */
function unprivileged(): string[] {
  const nobody = ['--reuid=65534', '--regid=65534', '--clear-groups'];
  const { status } = spawnSync('setpriv', [...nobody, process.execPath, commandPath, '--version']);
  return status === 0 ? nobody : ['--securebits=+noroot,+noroot_locked'];
}

test("a shard starts, serves, reloads and stops with only the unit's capabilities", async () => {
  const unit = readFileSync(sharded, 'utf8')
    .replaceAll('%i', 'edge')
    .replace(/%([Ct])/g, `${folder}/$1`);
  const values = (key) => [...unit.matchAll(new RegExp(`^${key}=(.*)`, 'gm'))].map(([, value]) => value);
  const env = Object.fromEntries(values('Environment').map((line) => line.split('=')));
  const [state, bin] = [join(folder, 'state'), join(folder, 'bin')];
  for (const path of [env.MAGLEV_CACHE, dirname(env.MAGLEV_RELOAD_RESULT), state, bin])
    mkdirSync(path, { recursive: true });
  for (const path of [dirname(env.MAGLEV_RELOAD_RESULT), state]) chmodSync(path, 0o777);
  chmodSync(folder, 0o755);
  for (const path of [compileSystemAddon(), compileDpdkAddon()])
    copyFileSync(path, join(env.MAGLEV_CACHE, basename(path)));
  symlinkSync(commandPath, join(bin, 'maglev'));

  const config = join(folder, 'maglev.config.json');
  const write = (backends, capacity = 1000) => {
    const data = {
      port: { interface: 'eth0' },
      pools: { web: { backends, checks: [{ type: 'tcp', tunnel: true }] } },
      vips: { www: { address: VIP, port: 80, protocol: 'tcp', pools: ['web'] } },
      shards: { edge: { vips: ['www'] } },
      plugins: [{ use: 'conntrack', options: { capacity, stateFile: join(state, 'edge.flows') } }],
    };
    writeFileSync(config, JSON.stringify(data));
  };
  write(['198.51.100.1', '198.51.100.2']);
  const lab = await startLab({ config, shard: 'edge', start: false });
  onTestFinished(() => lab.close());
  const { host, address } = lab.balancers[0];
  await lab.router.ip(`route replace ${VIP} via ${address[4]}`);
  write(['198.51.100.1']);

  const manager = host.spawn(['perl', '-e', LISTENER]);
  await once(manager.stdout, 'data');
  const notified = once(manager.stdout, 'data');
  const only = (key) => `-all,${values(key)[0].toLowerCase().replaceAll('cap_', '+').replaceAll(' ', ',')}`;
  const asService = [
    'setpriv',
    ...unprivileged(),
    '--no-new-privs',
    `--bounding-set=${only('CapabilityBoundingSet')}`,
    ...['inh', 'ambient'].map((set) => `--${set}-caps=${only('AmbientCapabilities')}`),
  ];
  Object.assign(env, { NOTIFY_SOCKET: '@notify', PATH: `${bin}:${process.env.PATH}:/usr/sbin`, HOME: state });
  const service = host.spawn([...asService, ...values('ExecStart')[0].split(' ')], { env, cwd: folder });
  let log = '';
  service.stderr.on('data', (text) => {
    log += text;
  });
  expect(String(await Promise.race([notified, once(service, 'close')])), log).toBe('READY=1');
  const status = readFileSync(`/proc/${commandPid(service)}/status`, 'utf8');
  expect(status).toMatch(/^CapEff:\s0*c000003000$/m);
  // A user namespace may not load XDP programs at all.
  const isXdp = / xdp /.test(await host.exec(['ip', 'link', 'show', 'eth0']));
  expect(isXdp, log).toBe(mayLoadXdp());
  const served = (backend) =>
    until(async () => expect(await lab.client.exec(['curl', '-sm2', url(VIP)])).toContain(backend));
  await served('198.51.100.1');
  expect(await host.exec(['ip', 'rule'])).toMatch(/^77:.*\n78:/m);

  const MAINPID = /^NSpid:.*\s(\d+)$/m.exec(status)[1];
  const reload = () =>
    host.run([...asService, 'sh', '-c', values('ExecReload')[0].replaceAll('$$', '$')], {
      env: { ...env, MAINPID },
    });
  write(['not an address']);
  expect(await reload()).toMatchObject({ status: 1, stdout: expect.stringContaining('not an address') });
  write(['198.51.100.2'], 2000);
  expect(await reload()).toMatchObject({ status: 1, stdout: expect.stringContaining('restart') });
  write(['198.51.100.2']);
  expect(await reload()).toMatchObject({ status: 0, stdout: '' });
  await served('198.51.100.2');

  service.kill('SIGTERM');
  expect(await exitStatus(service), log).toBe(0);
  expect(readFileSync(join(state, 'edge.flows'), 'latin1')).toMatch(/^MGLVFLOW/);
});
