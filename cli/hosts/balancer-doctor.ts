// Checks that this host can run a config's balancer.
import { readFileSync } from 'node:fs';
import type { Config, PortConfig } from '../../core/config/model.ts';
import { quote } from '../../lab/host.ts';
import type { Obstacle } from '../../platform/dpdk/obstacle.ts';
import { sizePool } from '../../platform/dpdk/open-port.ts';
import { expectedRefusal, readXdpInterface, reasonNotToTry } from '../../platform/dpdk/xdp-drivers.ts';
import { receivePathOf } from '../../platform/linux/link-stack.ts';
import { hasCapability } from '../../platform/linux/privileges.ts';
import { show, suggestion } from '../../platform/wording.ts';
import { findFilteredVlan } from '../../runtime/live/interface-needs.ts';
import { tagCostOf } from '../../runtime/live/port.ts';
import { sharedWithOtherShard } from '../../runtime/live/traffic.ts';
import { checkEalArguments, examineDevice, findingOf } from './device-checks.ts';
import { type Finding, failure, ok, orOk, warning } from './finding.ts';
import { checkBuild, checkHugePages, checkNetworkd, GRANT, mayLoadXdp } from './machine-checks.ts';
import { checkRoom } from './mtu.ts';
import { type Device, type Run, readNetwork } from './network-view.ts';
import { checkOffloads, checkQueues, type XdpUse } from './nic-checks.ts';
import { type DeliveryOf, loadDeliveries } from './plugin-checks.ts';
import { checkFilter, checkForwarding, checkNextHops, checkOwnVips, checkSources } from './route-checks.ts';

type PortOf<Kind> = Extract<PortConfig, { kind: Kind }>;

function checkPrivileges(): readonly Finding[] {
  const problems: Finding[] = [];
  if (!hasCapability('CAP_NET_RAW'))
    problems.push(failure('privileges', 'opening the port needs CAP_NET_RAW', GRANT));
  if (!hasCapability('CAP_NET_ADMIN')) {
    problems.push(
      warning('privileges', 'without CAP_NET_ADMIN, the kernel cannot be kept off the VIPs', GRANT),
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

function checkMtu(config: Config, device: Device, deliveryOf: DeliveryOf): Finding {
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
    added = Math.max(added, deliveryOf(vip, outer).addedBytes);
  }
  return checkRoom(device, mtu + tags, added + tags);
}

/** Why af_xdp will not work, as far as can be told without trying it. */
function xdpObstacle(
  config: Config,
  isAsked: boolean,
  { ifname, mtu }: Device,
  isBuilt: boolean,
): Obstacle | undefined {
  const check = 'driver';
  if (!mayLoadXdp()) {
    const problem = 'it needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, outside any user namespace';
    return { check, problem, advice: GRANT };
  }
  const link = isBuilt ? readXdpInterface(ifname, mtu) : undefined;
  const ofDriver = link && (reasonNotToTry(link) ?? expectedRefusal(link));
  const shared = !isAsked && sharedWithOtherShard(config);
  if (ofDriver || !shared) return ofDriver;
  return {
    check,
    problem: `another shard also has a VIP at ${shared.text}`,
    advice: "Set driver: 'af_packet'",
  };
}

function checkDriver(
  config: Config,
  { driver }: PortOf<'interface'>,
  device: Device,
  isBuilt: boolean,
): [XdpUse, Finding] {
  if (driver === 'af_packet') return ['no', ok('driver', 'af_packet works on any interface')];
  const obstacle = xdpObstacle(config, driver === 'af_xdp', device, isBuilt);
  if (!obstacle)
    return [
      driver ? 'yes' : 'likely',
      ok('driver', `af_xdp may be used, if the driver of ${device.ifname} has XDP`),
    ];
  const problem = `af_xdp will not work: ${obstacle.problem}`;
  if (driver) return ['yes', findingOf({ ...obstacle, problem })];
  return ['no', findingOf({ ...obstacle, problem: `the port will use af_packet, as ${problem}` }, warning)];
}

/** With CAP_NET_ADMIN, the balancer makes the VLAN's interface itself. */
function checkVlanFilter(port: PortOf<'interface'>): Finding[] {
  const filtered = findFilteredVlan(port.interface, port.vlan);
  if (!filtered) return [];
  if (!hasCapability('CAP_NET_ADMIN')) return [findingOf(filtered.obstacle)];
  return [ok('vlan', `the balancer will make ${filtered.name}, so that the NIC lets the VLAN in`)];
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
  const [xdp, driver] = checkDriver(config, port, device, isBuilt);
  const path = isBuilt ? receivePathOf(name).map((each) => each.name) : [];
  const below = view.devices.filter(({ ifname }) => ifname !== name && path.includes(ifname));
  return [
    checkHugePages(sizePool([], config.cpus?.length ?? 1, device.mtu).megabytes),
    driver,
    link,
    ...(await checkQueues(run, device, queues)),
    ...(await checkOffloads(run, device, below, xdp)),
    checkMtu(config, device, await loadDeliveries(config)),
    ...checkSources(config, device),
    ...checkTags(config, port),
    ...(isBuilt ? checkVlanFilter(port) : []),
    ...(isBuilt && link.level === 'ok' ? await checkNextHops(config, name) : []),
    checkFilter(name),
    ...checkForwarding(config, view, name, hasCapability('CAP_NET_ADMIN')),
    ...checkOwnVips(config, view),
    ...checkNetworkd(),
    ...(isBuilt ? checkEalArguments(config, port) : []),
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
  const ofPort =
    port.kind === 'interface'
      ? [...checkPrivileges(), ...(await examineInterface(config, port, queues, run, build.level === 'ok'))]
      : examineDevice(config, port, queues, build.level === 'ok');
  return [build, ...checkCpus(config), ...ofPort];
}
