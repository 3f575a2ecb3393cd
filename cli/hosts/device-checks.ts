// Checks a port that DPDK owns. The kernel knows nothing of its link, and its TAP interface exists only while it runs.
import { accessSync, constants } from 'node:fs';
import type { Config, PortConfig } from '../../core/config/model.ts';
import { Driver, loadDpdkAddon } from '../../platform/dpdk/addon.ts';
import { type Obstacle, ObstacleError } from '../../platform/dpdk/obstacle.ts';
import {
  examineNics,
  openPort,
  type PortRequest,
  sizePool,
  startDpdk,
  vdevsOf,
} from '../../platform/dpdk/open-port.ts';
import type { Nic } from '../../platform/dpdk/pci.ts';
import { hasCapability } from '../../platform/linux/privileges.ts';
import { system } from '../../platform/linux/system.ts';
import { deviceRequest } from '../../runtime/live/port.ts';
import { type Finding, failure, ok, warning } from './finding.ts';
import { checkHugePages, checkNetworkd, GRANT } from './machine-checks.ts';

type PortOf<Kind> = Extract<PortConfig, { kind: Kind }>;

export function findingOf({ check, problem, advice, commands = [] }: Obstacle, level = failure): Finding {
  return level(check, problem, advice, ...commands);
}

function attempt(step: () => Finding[]): Finding[] {
  try {
    return step();
  } catch (error) {
    if (error instanceof ObstacleError) return [findingOf(error.obstacle)];
    throw error;
  }
}

export function checkNic({ address, node, farCpus, obstacles }: Nic): Finding[] {
  const unless = (check: string, message: string): Finding[] =>
    obstacles.some((obstacle) => [check, 'driver'].includes(obstacle.check)) ? [] : [ok(check, message)];
  const far = `the NIC ${address} is on NUMA node ${node}, which lacks CPU ${farCpus.join(', ')}`;
  return [
    ...unless('driver', `${address} is bound to a driver that DPDK can use`),
    ...unless('huge-pages', `${address} has the memory that it needs`),
    // The doctor is also run beside the balancer that has the NIC.
    ...obstacles.map((obstacle) => findingOf(obstacle, obstacle.check === 'in-use' ? warning : failure)),
    ...(farCpus.length > 0 ? [warning('cpus', far, "List that node's CPUs in cpus")] : []),
  ];
}

/** The same number of threads, on a CPU that is sure to be allowed. The config's own have their own check. */
function onAllowedCpus(request: PortRequest): PortRequest {
  const cpu = system().getAffinity().at(-1) ?? 0;
  return { ...request, cpus: request.cpus.map(() => cpu) };
}

/** Only the driver knows its queues, its MTU and its arguments. A NIC that is bound for DPDK and free has no traffic to lose. */
function tryNics(request: PortRequest): Finding[] {
  const { dpdk } = loadDpdkAddon();
  openPort(dpdk, onAllowedCpus(request));
  dpdk.closePort();
  return [ok('port', 'DPDK opens the port with these settings')];
}

/** Starts DPDK with no device, which disturbs nothing. */
export function checkEalArguments(
  config: Config,
  { ealArgs }: PortOf<'interface' | 'pci' | 'vdev'>,
): Finding[] {
  if (!ealArgs) return [];
  const cpus = config.cpus ?? [0];
  const request = { driver: Driver.device, devices: [], queues: 1, mtu: 0, cpus, ealArgs };
  return attempt(() => {
    startDpdk(loadDpdkAddon().dpdk, onAllowedCpus(request), []);
    return [ok('port', 'DPDK starts with port.ealArgs')];
  });
}

function checkTap(): Finding[] {
  if (!hasCapability('CAP_NET_ADMIN'))
    return [failure('privileges', 'the TAP interface needs CAP_NET_ADMIN', GRANT)];
  try {
    accessSync('/dev/net/tun', constants.R_OK | constants.W_OK);
    return [];
  } catch {
    const message = 'the TAP interface needs /dev/net/tun, which is missing or closed to this user';
    return [failure('tap', message, 'Make it, and open it to all', 'modprobe tun', 'chmod 666 /dev/net/tun')];
  }
}

function checkWayOut({ nextHopMac }: Config, port: PortOf<'pci' | 'vdev'>): Finding[] {
  if (port.tap) return [...checkTap(), ...checkNetworkd()];
  if (nextHopMac || (port.kind === 'vdev' && port.vdev.includes(',iface='))) return [];
  return [
    failure('gateway', 'this port has no kernel routes to follow', "Set nextHopMac to the gateway's MAC"),
  ];
}

function checkOpening(
  config: Config,
  port: PortOf<'pci' | 'vdev'>,
  request: PortRequest,
  nics: Nic[],
): Finding[] {
  vdevsOf(loadDpdkAddon().dpdk, request);
  if (nics.length === 0) return checkEalArguments(config, port);
  // To open a NIC that the kernel shares would take its traffic for a moment.
  const mayOpen = nics.every(({ obstacles, isShared }) => obstacles.length === 0 && !isShared);
  return mayOpen ? tryNics(request) : [];
}

export function examineDevice(
  config: Config,
  port: PortOf<'pci' | 'vdev'>,
  queues: number,
  isBuilt: boolean,
): Finding[] {
  const request = deviceRequest(port, { queues, mtu: config.mtu ?? 0, cpus: config.cpus ?? [0] });
  // With no `cpus`, the balancer chooses one, and warns itself if that is far.
  const nics = examineNics(request).map((nic) => (config.cpus ? nic : { ...nic, farCpus: [] }));
  const { megabytes } = sizePool(request.devices, request.cpus.length, request.mtu, request);
  return [
    ...(nics.length > 0 ? nics.flatMap(checkNic) : [checkHugePages(megabytes)]),
    ...checkWayOut(config, port),
    ...(isBuilt ? attempt(() => checkOpening(config, port, request, nics)) : []),
  ];
}
