// Checks that this host can run a config's balancer.
import { readFileSync } from 'node:fs';
import type { Config } from '../core/config/model.ts';
import { show, suggestion } from '../core/config/wording.ts';
import { quote } from '../lab/host.ts';
import { bytesAdded, encapOf } from './backend-needs.ts';
import { type Finding, failure, ok, orOk, warning } from './finding.ts';
import { checkBuild, checkHugePages, checkNetworkd, hasCapability } from './machine-checks.ts';
import { checkRoom } from './mtu.ts';
import { type Device, type Run, readNetwork } from './network-view.ts';
import { checkOffloads, checkQueues } from './nic-checks.ts';
import {
  checkFilter,
  checkForwarding,
  checkNextHops,
  checkOwnVips,
  checkSources,
  tunnelChecked,
} from './route-checks.ts';

const GRANT = 'Run it as root, or through the systemd unit';

function checkPrivileges(config: Config): readonly Finding[] {
  const problems: Finding[] = [];
  if (!hasCapability('CAP_NET_RAW'))
    problems.push(failure('privileges', 'opening the port needs CAP_NET_RAW', GRANT));
  if (!hasCapability('CAP_NET_ADMIN')) {
    problems.push(
      tunnelChecked(config).length > 0
        ? failure('privileges', 'health checks through the tunnel need CAP_NET_ADMIN', GRANT)
        : warning('privileges', 'without CAP_NET_ADMIN, the kernel cannot be kept off the VIPs', GRANT),
    );
  }
  return orOk('privileges', 'this user may open the port', problems);
}

function checkCpus({ cpus = [] }: Config): Finding[] {
  const [, list] = /^Cpus_allowed_list:\s*(\S+)/m.exec(readFileSync('/proc/self/status', 'utf8')) ?? ['', ''];
  const ranges = list.split(',').map((range) => range.split('-').map(Number));
  const barred = cpus.filter((cpu) => !ranges.some(([first, last = first]) => cpu >= first && cpu <= last));
  if (barred.length === 0) return [];
  return [
    failure(
      'cpus',
      `this process may not use CPU ${barred.join(', ')}`,
      `Choose the config's cpus from ${list}`,
    ),
  ];
}

function checkLink({ ifname, flags }: Device): Finding {
  if (flags.includes('LOWER_UP')) return ok('link', `${ifname} is up`);
  if (flags.includes('UP'))
    return failure('link', `${ifname} has no carrier`, 'Check the cable and the other end');
  return failure('link', `${ifname} is switched off`, 'Switch it on', `ip link set dev ${quote(ifname)} up`);
}

function checkMtu(config: Config, device: Device): Finding {
  const { ifname } = device;
  const mtu = config.mtu ?? device.mtu;
  if (mtu > device.mtu) {
    const message = `the config's mtu of ${mtu} is above the ${device.mtu} of ${ifname}`;
    return failure(
      'mtu',
      message,
      "Lower it, or raise the interface's",
      `ip link set dev ${quote(ifname)} mtu ${mtu}`,
    );
  }
  let added = 0;
  for (const vip of config.vips) {
    const outer = vip.members.some(({ address }) => address.family === 6) ? 6 : 4;
    added = Math.max(added, bytesAdded(encapOf(vip), outer));
  }
  const finding = checkRoom(device, mtu, added);
  const tellsClients = config.plugins.some(({ definition }) => definition.name === 'icmp');
  if (finding.level === 'ok' || tellsClients) return finding;
  return { ...finding, level: 'failure', message: `${finding.message}, and the icmp plugin is off` };
}

async function examineInterface(
  config: Config,
  name: string,
  queues: number,
  run: Run,
  isBuilt: boolean,
): Promise<Finding[]> {
  const view = await readNetwork(run);
  const device = view.devices.find(({ ifname }) => ifname === name);
  if (!device) {
    const names = view.devices.map(({ ifname }) => ifname);
    return [failure('link', `there is no interface ${show(name)}`, suggestion(name, names))];
  }
  const link = checkLink(device);
  return [
    link,
    ...(await checkQueues(run, device, queues)),
    ...(await checkOffloads(run, device, false)),
    checkMtu(config, device),
    ...checkSources(config, device),
    ...(isBuilt && link.level === 'ok' ? await checkNextHops(run, config, name) : []),
    await checkFilter(run, config, view, name),
    ...checkForwarding(config, view, name, hasCapability('CAP_NET_ADMIN')),
    ...checkOwnVips(config, view),
    ...checkNetworkd(),
  ];
}

/** `queues` is the number of packet threads that receive from the port. */
export async function examineBalancer(config: Config, queues: number, run: Run): Promise<Finding[]> {
  const { port } = config;
  const build = checkBuild();
  if (!port || port.kind === 'lab') {
    const advice = "Set port: { interface: 'eth0' }, or name one with --interface";
    return [build, (port ? warning : failure)('port', 'the config names no port on this host', advice)];
  }
  const findings = [build, ...checkCpus(config), checkHugePages(90)];
  if (port.kind !== 'interface') return findings;
  const isBuilt = build.level === 'ok';
  return [
    ...findings,
    ...checkPrivileges(config),
    ...(await examineInterface(config, port.interface, queues, run, isBuilt)),
  ];
}
