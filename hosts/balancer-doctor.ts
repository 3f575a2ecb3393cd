// Checks that this host can run a config's balancer.
import { readFileSync } from 'node:fs';
import type { Config, PortConfig } from '../core/config/model.ts';
import { isPciAddress } from '../core/config/port.ts';
import { show, suggestion } from '../core/config/wording.ts';
import { tagCostOf } from '../core/run/port.ts';
import { sharedWithOtherShard } from '../core/run/traffic.ts';
import { sizePool } from '../dpdk/open-port.ts';
import { quote } from '../lab/host.ts';
import { bytesAdded, encapOf } from './backend-needs.ts';
import { type Finding, failure, ok, orOk, warning } from './finding.ts';
import {
  checkBuild,
  checkHugePages,
  checkNetworkd,
  checkPci,
  hasCapability,
  mayLoadXdp,
} from './machine-checks.ts';
import { checkRoom } from './mtu.ts';
import { type Device, type Run, readNetwork } from './network-view.ts';
import { checkOffloads, checkQueues, type XdpUse } from './nic-checks.ts';
import {
  checkFilter,
  checkForwarding,
  checkNextHops,
  checkOwnVips,
  checkSources,
  tunnelChecked,
} from './route-checks.ts';

type PortOf<Kind> = Extract<PortConfig, { kind: Kind }>;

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
  const tags = tagCostOf(config);
  const room = device.mtu - tags;
  const mtu = config.mtu ?? room;
  if (mtu > room) {
    const message = `the config's mtu of ${mtu} is above the ${room} of ${ifname}`;
    return failure(
      'mtu',
      message,
      "Lower it, or raise the interface's",
      `ip link set dev ${quote(ifname)} mtu ${mtu + tags}`,
    );
  }
  let added = 0;
  for (const vip of config.vips) {
    const outer = vip.members.some(({ address }) => address.family === 6) ? 6 : 4;
    added = Math.max(added, bytesAdded(encapOf(vip), outer));
  }
  const finding = checkRoom(device, mtu + tags, added + tags);
  const tellsClients = config.plugins.some(({ definition }) => definition.name === 'icmp');
  if (finding.level === 'ok' || tellsClients) return finding;
  return { ...finding, level: 'failure', message: `${finding.message}, and the icmp plugin is off` };
}

/** Why af_xdp will not work, and what to do, as far as can be told without trying it. */
function xdpObstacle(
  config: Config,
  isAsked: boolean,
  { ifname, linkinfo }: Device,
): [string, string] | undefined {
  if (!mayLoadXdp())
    return ['it needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, outside any user namespace', GRANT];
  const kind = linkinfo?.info_kind ?? '';
  const settle = "Set driver: 'af_packet'";
  if (['bond', 'team', 'bridge', 'vlan', 'macvlan'].includes(kind)) return [`${ifname} is a ${kind}`, settle];
  const shared = !isAsked && sharedWithOtherShard(config);
  return shared ? [`another shard also has a VIP at ${shared.text}`, settle] : undefined;
}

function checkDriver(config: Config, { driver }: PortOf<'interface'>, device: Device): [XdpUse, Finding] {
  if (driver === 'af_packet') return ['no', ok('driver', 'af_packet works on any interface')];
  const obstacle = xdpObstacle(config, driver === 'af_xdp', device);
  if (!obstacle)
    return [
      driver ? 'yes' : 'likely',
      ok('driver', `af_xdp may be used, if the driver of ${device.ifname} has XDP`),
    ];
  const [why, advice] = obstacle;
  if (driver) return ['yes', failure('driver', `af_xdp will not work: ${why}`, advice)];
  return ['no', warning('driver', `the port will use af_packet, as af_xdp will not work: ${why}`, advice)];
}

function checkTags({ nextHopMac }: Config, port: PortOf<'interface'>): Finding[] {
  if (nextHopMac || !port.vlan?.some((id) => id !== 0)) return [];
  const message = `frames are tagged, but next hops come from the untagged routes of ${port.interface}`;
  return [
    warning('gateway', message, "Set nextHopMac, or name the VLAN's own interface and remove port.vlan"),
  ];
}

async function examineInterface(
  config: Config,
  port: PortOf<'interface'>,
  queues: number,
  run: Run,
  isBuilt: boolean,
): Promise<Finding[]> {
  const name = port.interface;
  const view = await readNetwork(run);
  const device = view.devices.find(({ ifname }) => ifname === name);
  if (!device) {
    const names = view.devices.map(({ ifname }) => ifname);
    return [failure('link', `there is no interface ${show(name)}`, suggestion(name, names))];
  }
  const link = checkLink(device);
  const [xdp, driver] = checkDriver(config, port, device);
  return [
    checkHugePages(sizePool([], config.cpus?.length ?? 1, device.mtu).megabytes),
    driver,
    link,
    ...(await checkQueues(run, device, queues)),
    ...(await checkOffloads(run, device, xdp)),
    checkMtu(config, device),
    ...checkSources(config, device),
    ...checkTags(config, port),
    ...(isBuilt && link.level === 'ok' ? await checkNextHops(run, config, name) : []),
    await checkFilter(run, config, view, name),
    ...checkForwarding(config, view, name, hasCapability('CAP_NET_ADMIN')),
    ...checkOwnVips(config, view),
    ...checkNetworkd(),
  ];
}

/** The kernel knows nothing of a DPDK device's link, and its TAP interface exists only while it runs. */
function examineDevice(config: Config, port: PortOf<'pci' | 'vdev'>): Finding[] {
  const devices = port.kind === 'pci' ? [port.pci] : [...(port.parts ?? []), port.vdev];
  const { megabytes } = sizePool(devices, config.cpus?.length ?? 1, config.mtu ?? 0);
  const nics = devices
    .filter(isPciAddress)
    .flatMap((address) => checkPci(address, megabytes, config.cpus ?? []));
  const findings = nics.length > 0 ? nics : [checkHugePages(megabytes)];
  if (port.tap) {
    const lacking = failure('privileges', 'the TAP interface needs CAP_NET_ADMIN', GRANT);
    findings.push(...(hasCapability('CAP_NET_ADMIN') ? [] : [lacking]), ...checkNetworkd());
  } else if (!config.nextHopMac && !devices.some((device) => device.includes(',iface='))) {
    findings.push(
      failure('gateway', 'this port has no kernel routes to follow', "Set nextHopMac to the gateway's MAC"),
    );
  }
  return findings;
}

/** `queues` is the number of packet threads that receive from the port. */
export async function examineBalancer(config: Config, queues: number, run: Run): Promise<Finding[]> {
  const { port } = config;
  const build = checkBuild();
  if (!port || port.kind === 'lab') {
    const advice = "Set port: { interface: 'eth0' }, or name one with --interface";
    return [build, (port ? warning : failure)('port', 'the config names no port on this host', advice)];
  }
  const ofPort =
    port.kind === 'interface'
      ? [
          ...checkPrivileges(config),
          ...(await examineInterface(config, port, queues, run, build.level === 'ok')),
        ]
      : examineDevice(config, port);
  return [build, ...checkCpus(config), ...ofPort];
}
