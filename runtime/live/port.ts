import type { Config, PortConfig } from '../../core/config/model.ts';
import { fixedLink, type Link } from '../../core/control/link.ts';
import { tagsOf } from '../../core/forward/vlan.ts';
import { type DpdkAddon, Driver, loadDpdkAddon } from '../../platform/dpdk/addon.ts';
import { MAX_MTU } from '../../platform/dpdk/exchange.ts';
import { openPort, type PortRequest } from '../../platform/dpdk/open-port.ts';
import { Xdp } from '../../platform/dpdk/xdp.ts';
import { messageOf, UserError } from '../../platform/errors.ts';
import { type NetworkInterface, readInterface } from '../../platform/linux/interfaces.ts';
import type { Log } from '../../platform/log.ts';
import { HeaderBytes } from '../../platform/wire.ts';
import { ConfigError } from '../config/problems.ts';
import type { Control } from '../control/control.ts';
import { admitVlan, warnOfMerging } from './interface-needs.ts';
import { KernelLink } from './kernel-link.ts';
import { TapInterface } from './tap-interface.ts';
import { sharedWithOtherShard } from './traffic.ts';

export interface OpenPort {
  readonly dpdk: DpdkAddon;
  readonly addonPath: string;
  readonly link: Link;
  readonly driver: 'af_xdp' | 'af_packet' | 'pci' | 'vdev';
  /** A packet that is passed reaches the host's kernel. */
  readonly hasKernel: boolean;
  /** Set if it does so through a TAP interface. */
  readonly kernelRate?: number;
  readonly hugePages: boolean;
  isUp(): boolean;
  close(): ReturnType<DpdkAddon['closePort']>;
}

interface Opening {
  readonly control: Control;
  readonly cpus: readonly number[];
  readonly log: Log;
}

type PortOf<Kind> = Extract<PortConfig, { kind: Kind }>;

function refuse(config: Config, key: string, message: string): never {
  throw new ConfigError(config.file, [{ path: key.split('.'), message }]);
}

/** Linux lets a frame pass an interface's MTU by one 802.1Q tag, but not by an 802.1ad pair. */
export function tagCostOf(config: Config): number {
  const bytes = tagsOf(config.port).length;
  return bytes > HeaderBytes.vlanTag ? bytes : 0;
}

function readCheckedInterface(config: Config, name: string): NetworkInterface {
  const state = readInterface(name);
  const room = state.mtu - tagCostOf(config);
  if (config.mtu !== undefined && config.mtu > room) {
    const tagged = room < state.mtu ? ', with two tags' : '';
    refuse(
      config,
      'mtu',
      `is above the ${room} of the interface ${name}${tagged}. Lower it, or raise the interface's`,
    );
  }
  return state;
}

/** Gives the reason instead, where the config lets the port do without. */
function tryXdp(
  port: PortOf<'interface'>,
  state: NetworkInterface,
  dpdk: DpdkAddon,
  control: Control,
): Xdp | string {
  const shared = port.driver === undefined && sharedWithOtherShard(control.config);
  if (shared) return `another shard also has a VIP at ${shared.text}, and would lose its packets`;
  try {
    return new Xdp(dpdk, state, control.queues);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    if (port.driver === undefined) return messageOf(error);
    refuse(
      control.config,
      'port.driver',
      `cannot use af_xdp: ${messageOf(error)}. Mend that, or use "af_packet"`,
    );
  }
}

function openInterface(port: PortOf<'interface'>, { control, cpus, log }: Opening): OpenPort {
  const { config } = control;
  const name = port.interface;
  const state = readCheckedInterface(config, name);
  admitVlan(name, port.vlan, log);
  const { dpdk, addonPath } = loadDpdkAddon();
  const tried = port.driver === 'af_packet' ? undefined : tryXdp(port, state, dpdk, control);
  const xdp = tried instanceof Xdp ? tried : undefined;
  const queues = xdp?.threads ?? control.queues;
  const mtu = Math.min(state.mtu, MAX_MTU);
  const { hugePages } = openPort(dpdk, {
    driver: xdp ? Driver.xdp : Driver.packet,
    devices: [name],
    queues,
    mtu,
    cpus,
    ealArgs: port.ealArgs,
  });

  if (!xdp) warnOfMerging(name, log);
  if (typeof tried === 'string') log.warn(`using af_packet on ${name}, as af_xdp will not work: ${tried}`);
  if (queues < control.queues) {
    log.warn(
      `only ${queues} of ${cpus.length} packet threads get a receive queue of ${name}. Add queues with "ethtool -L", or add the steering plugin`,
    );
  }
  if (port.vlan?.some((id) => id !== 0) && !config.nextHopMac) {
    log.warn(
      `frames are tagged, but next hops come from the routes of ${name} itself. Set nextHopMac, or name the VLAN's own interface and remove port.vlan`,
    );
  }
  const link = new KernelLink(name, config.shard, log, control.rebuild, { xdp, tagCost: tagCostOf(config) });
  return {
    dpdk,
    addonPath,
    link,
    driver: xdp ? 'af_xdp' : 'af_packet',
    hasKernel: !xdp,
    hugePages,
    isUp: () => link.up,
    close() {
      xdp?.close();
      link.close();
      return dpdk.closePort();
    },
  };
}

/** What to ask DPDK for. An `mtu` of 0 leaves the device's own. */
export function deviceRequest(
  port: PortOf<'pci' | 'vdev'>,
  asked: Pick<PortRequest, 'queues' | 'mtu' | 'cpus'>,
): PortRequest {
  const devices = port.kind === 'pci' ? [port.pci] : [...(port.parts ?? []), port.vdev];
  return { ...port, ...asked, mtu: Math.min(asked.mtu, MAX_MTU), driver: Driver.device, devices };
}

function openDevice(port: PortOf<'pci' | 'vdev'>, { control, cpus, log }: Opening): OpenPort {
  const { config, queues } = control;
  // Some virtual devices stand on a Linux interface, and name it so.
  const under = port.kind === 'vdev' && !port.tap ? /,iface=([^,]+)/.exec(port.vdev)?.[1] : undefined;
  if (under === undefined && !port.tap && !config.nextHopMac) {
    refuse(
      config,
      'nextHopMac',
      'is needed, as this port has no kernel routes to follow. Give the MAC of the gateway',
    );
  }
  const wanted = under === undefined ? (config.mtu ?? 0) : readCheckedInterface(config, under).mtu;
  const request = deviceRequest(port, { queues, mtu: wanted, cpus });
  const { dpdk, addonPath } = loadDpdkAddon();
  const { hugePages, nics } = openPort(dpdk, request);
  if (nics.length > 0 && !hugePages && !port.ealArgs?.includes('--no-huge')) {
    log.warn(
      "the addresses that the IOMMU reaches have no room for huge pages, so the packet pool is in ordinary memory, which is slower. Restart, or as root add '--iova-mode=pa' to port.ealArgs",
    );
  }
  if (under !== undefined) warnOfMerging(under, log);
  for (const { address, node, farCpus } of nics.filter((nic) => nic.farCpus.length > 0)) {
    log.warn(
      `the NIC ${address} is on NUMA node ${node}, which lacks CPU ${farCpus.join(', ')}. List that node's in cpus`,
    );
  }

  const device = dpdk.readDevice();
  const tapInterface = port.tap && new TapInterface(port.tap, device.mac, request.mtu || device.mtu);
  if (tapInterface) {
    dpdk.useTap(tapInterface.fd, tagsOf(port));
    log.info(`the kernel reaches the port through ${tapInterface.name}`);
  }
  const name = tapInterface?.name ?? under;
  const tagCost = tapInterface ? 0 : tagCostOf(config);
  const kernel =
    name === undefined
      ? undefined
      : new KernelLink(name, config.shard, log, control.rebuild, { tagCost, isTapInterface: !!tapInterface });
  let wasResetting = false;
  return {
    dpdk,
    addonPath,
    link: kernel ?? fixedLink({ ...device, addresses: [] }),
    driver: port.kind,
    hasKernel: kernel !== undefined,
    kernelRate: port.tap?.rate,
    hugePages,
    isUp() {
      const { up: hasLink, resetting } = dpdk.readDevice();
      if (resetting && !wasResetting)
        log.warn('the device is being reset, and forwards nothing until it is back');
      if (!resetting && wasResetting) log.info('the device is back from its reset');
      wasResetting = resetting;
      const up = kernel && !tapInterface ? !resetting : hasLink;
      tapInterface?.follow(up);
      return up && (kernel?.up ?? true);
    },
    close() {
      kernel?.close();
      tapInterface?.close();
      return dpdk.closePort();
    },
  };
}

/** Starts DPDK and opens the config's port. */
export function openConfiguredPort(control: Control, cpus: readonly number[], log: Log): OpenPort {
  const { config } = control;
  const { port } = config;
  if (!port || port.kind === 'lab') {
    refuse(config, 'port', "is needed to run. Add port: { interface: 'eth0' }, or port: 'lab' to try it out");
  }
  const opening = { control, cpus, log };
  return port.kind === 'interface' ? openInterface(port, opening) : openDevice(port, opening);
}
