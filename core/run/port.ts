import { compileDpdkAddon, type DpdkAddon } from '../../dpdk/addon.ts';
import { openPort } from '../../dpdk/open-port.ts';
import { loadAddon } from '../../linux/compile.ts';
import { readInterface } from '../../linux/interfaces.ts';
import type { Config } from '../config/model.ts';
import { ConfigError } from '../config/problems.ts';
import type { Control } from '../control/control.ts';
import { fixedLink, type Link } from '../control/link.ts';
import { MAX_MTU } from '../forward/exchange.ts';
import type { Log } from '../log.ts';
import { KernelLink } from './kernel-link.ts';

export interface OpenPort {
  readonly dpdk: DpdkAddon;
  readonly addonPath: string;
  readonly link: Link;
  /** The host's kernel gets its own copy of each frame. */
  readonly hasKernel: boolean;
  readonly hugePages: boolean;
  isUp(): boolean;
  close(): ReturnType<DpdkAddon['closePort']>;
}

function refuse(config: Config, key: string, message: string): never {
  throw new ConfigError(config.file, [{ path: [key], message }]);
}

/** Starts DPDK and opens the config's port. */
export function openConfiguredPort(control: Control, cpu: number, log: Log): OpenPort {
  const { config, queues, threads } = control;
  const { port } = config;
  if (!port || port.kind === 'lab') {
    refuse(config, 'port', "is needed to run. Add port: { interface: 'eth0' }, or port: 'lab' to try it out");
  }
  // Some virtual devices stand on a Linux interface, and name it so.
  const name = port.kind === 'interface' ? port.interface : /,iface=([^,]+)/.exec(port.vdev)?.[1];
  const ownMtu = name === undefined ? undefined : readInterface(name).mtu;
  if (name === undefined && !config.nextHopMac) {
    refuse(
      config,
      'nextHopMac',
      'is needed, as this port has no kernel routes to follow. Give the MAC of the gateway',
    );
  }
  if (ownMtu !== undefined && config.mtu !== undefined && config.mtu > ownMtu) {
    refuse(
      config,
      'mtu',
      `is above the ${ownMtu} of the interface ${name}. Lower it, or raise the interface's`,
    );
  }

  const addonPath = compileDpdkAddon();
  const dpdk = loadAddon<DpdkAddon>(addonPath);
  const device = port.kind === 'interface' ? { interface: port.interface } : { vdev: port.vdev };
  const mtu = Math.min(ownMtu ?? config.mtu ?? 0, MAX_MTU);
  const { hugePages } = openPort(dpdk, { device, threads: threads.count, queues, mtu, cpu });

  const kernel = name === undefined ? undefined : new KernelLink(name, config.shard, log, control.rebuild);
  return {
    dpdk,
    addonPath,
    link: kernel ?? fixedLink({ ...dpdk.readDevice(), addresses: [] }),
    hasKernel: kernel !== undefined,
    hugePages,
    isUp: () => (kernel ?? dpdk.readDevice()).up,
    close() {
      kernel?.close();
      return dpdk.closePort();
    },
  };
}
