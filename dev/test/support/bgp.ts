// Starts balancers and routing daemons on test hosts, for the BGP tests.
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { vi } from 'vitest';
import { exitStatus, type Host, type Network } from '../../../lab/namespace.ts';
import { commandPath } from '../../../platform/package-root.ts';
import { writeSettled } from './settled-file.ts';

export function eventually<Value>(check: () => Value | Promise<Value>): Promise<Value> {
  return vi.waitFor(check, { timeout: 30_000, interval: 50 });
}

/** A folder of the host's own. `write` puts a file there and returns its path as the host sees it. */
function folderOf(network: Network, host: Host) {
  const folder = `${network.scratch}/${host.name}`;
  mkdirSync(network.outside(folder), { recursive: true });
  const write = (name: string, text: string) => {
    writeSettled(network.outside(`${folder}/${name}`), text);
    return `${folder}/${name}`;
  };
  return { folder, write };
}

export async function startBird(network: Network, host: Host, config: string) {
  const { folder, write } = folderOf(network, host);
  const socket = ['-s', `${folder}/bird.ctl`];
  await host.exec(['bird', '-p', '-c', write('bird.conf', config)]);
  host.spawn(['bird', '-f', '-c', `${folder}/bird.conf`, ...socket], { stdio: 'ignore' });
  const birdc = (command: string) => host.exec(['birdc', ...socket, command]);
  await eventually(() => birdc('show status'));
  return birdc;
}

/** Without zebra, which would need the real root. */
export async function startFrr(network: Network, host: Host, config: string) {
  const { folder, write } = folderOf(network, host);
  const files = ['-f', write('bgpd.conf', config), '-i', `${folder}/bgpd.pid`, '--vty_socket', folder];
  host.spawn(['/usr/lib/frr/bgpd', '--no_zebra', '--skip_runas', '-P', '0', ...files], { stdio: 'ignore' });
  write('vtysh.conf', '');
  const vtysh = (command: string) =>
    host.exec(['vtysh', '--vty_socket', folder, '--config_dir', folder, '-d', 'bgpd', '-c', command]);
  await eventually(() => vtysh('show bgp summary'));
  return vtysh;
}

export async function startGobgp(network: Network, host: Host, config: object) {
  const file = folderOf(network, host).write('gobgpd.json', JSON.stringify(config));
  const flags = ['-t', 'json', '-f', file, '--api-hosts', '127.0.0.1:50051', '--pprof-disable'];
  host.spawn(['gobgpd', ...flags], { stdio: 'ignore' });
  const gobgp = async (command: string) =>
    JSON.parse(await host.exec(['gobgp', '-j', ...command.split(' ')]));
  await eventually(() => gobgp('global'));
  return gobgp;
}

/** Its `probe` plugin reports the BGP status, takes backends from VIPs, and blocks the main thread. */
function configText(options: object, vips: Record<string, string>, source: string[]): string {
  const entries = Object.entries(vips).map(([name, address], i) => [
    name,
    { address, port: 1 + i, protocol: 'udp', pools: ['web'] },
  ]);
  return `
    import { definePlugin } from 'maglev-lb';
    import { bgp, bgpStatus } from 'maglev-lb/plugins';

    const probe = definePlugin({
      name: 'probe',
      control(controller) {
        let dead = [];
        controller.hooks.plan.tap('probe', (plan) => {
          for (const vip of plan.vips) if (dead.includes(vip.config.name)) vip.members = [];
        });
        process.on('message', (message) => {
          if (message.block) return Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, message.block);
          if (!message.dead) return process.send(controller.find(bgpStatus).peers());
          dead = message.dead;
          controller.rebuild();
        });
      },
    });

    export default {
      port: { interface: 'eth0', driver: 'af_packet' },
      nextHopMac: '02:00:00:00:00:01',
      source: ${JSON.stringify(source)},
      pools: { web: { backends: ['198.51.100.1'] } },
      vips: ${JSON.stringify(Object.fromEntries(entries))},
      plugins: [probe(), bgp(${JSON.stringify(options)})],
    };`;
}

/** Runs `maglev run` on the host's eth0. `vips` gives each VIP's address by its name. */
export async function startBalancer(network: Network, host: Host, source: string[], options, vips) {
  const { write } = folderOf(network, host);
  const file = write('maglev.config.ts', configText(options, vips, source));
  const child = host.spawn([process.execPath, commandPath, 'run', file], {
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
  });
  let log = '';
  child.stderr.setEncoding('utf8').on('data', (text) => {
    log += text;
  });
  const logged = (message: string) =>
    log
      .split('\n')
      .slice(0, -1)
      .filter((line) => line.includes(`"msg":"${message}"`))
      .map((line) => JSON.parse(line));
  const waitForLog = async (message: string, count: number) => {
    const arrived = () => logged(message).length >= count;
    await vi.waitUntil(() => arrived() || child.stderr.closed, { timeout: 90_000 }).catch(() => {});
    if (!arrived()) throw new Error(`no "${message}" in: ${log}`);
  };
  await waitForLog('forwarding', 1);

  return {
    child,
    logged,
    log: () => log,
    async peers() {
      child.send({});
      return (await once(child, 'message'))[0];
    },
    blockMainThread: (milliseconds: number) => child.send({ block: milliseconds }),
    loseBackendsOf: (...dead: string[]) => child.send({ dead }),
    async reload(newOptions, newVips = vips) {
      const reloads = logged('reloaded').length;
      write('maglev.config.ts', configText(newOptions, newVips, source));
      child.kill('SIGHUP');
      await waitForLog('reloaded', reloads + 1);
    },
    stop(signal: NodeJS.Signals) {
      child.kill(signal);
      return exitStatus(child);
    },
  };
}

export type TestBalancer = Awaited<ReturnType<typeof startBalancer>>;

/** Runs a command in a routing daemon's own shell. */
export type Shell = (command: string) => Promise<string>;
