// What a Linux interface must be like for the port to get its frames.
import { type Obstacle, ObstacleError } from '../../platform/dpdk/obstacle.ts';
import { messageOf } from '../../platform/errors.ts';
import { featuresOf } from '../../platform/linux/ethtool.ts';
import {
  addVlanInterface,
  KINDS_WITHOUT_HARDWARE,
  listLinks,
  receivePathOf,
  type VlanTag,
} from '../../platform/linux/link-stack.ts';
import { ignoring } from '../../platform/linux/netlink.ts';
import type { Log } from '../../platform/log.ts';
import { EtherType } from '../../platform/wire.ts';

const LONGEST_NAME = 15;

/** The features that merge received frames, with the words by which `ethtool -K` sets them. */
const MERGING = { 'rx-gro': 'gro', 'rx-lro': 'lro', 'rx-gro-hw': 'rx-gro-hw' };

/** A packet socket gets merged frames, whichever of the interfaces on their way has merged them. */
export function warnOfMerging(name: string, log: Log): void {
  for (const { name: each, kind } of receivePathOf(name)) {
    const features = featuresOf(each);
    const on = Object.entries(MERGING).filter(
      ([feature, flag]) =>
        features.has(feature) && (flag === 'gro' || !KINDS_WITHOUT_HARDWARE.includes(kind)),
    );
    if (on.length === 0) continue;
    const flags = on.flatMap(([feature, flag]) => (features.get(feature) ? `${flag} off` : []));
    const what = on.some(([, flag]) => flag !== 'lro') ? 'GRO' : 'LRO';
    const remedy =
      flags.length > 0
        ? `Run: ethtool -K ${each} ${flags.join(' ')}`
        : 'The driver cannot turn it off, so do that in the hypervisor';
    log.warn(`${what} merges frames on ${each}, which are then too big to forward. ${remedy}`);
  }
}

export interface FilteredVlan {
  readonly parent: number;
  readonly tag: VlanTag;
  /** For the VLAN interface that would let it in. */
  readonly name: string;
  readonly obstacle: Obstacle;
}

/** Set if the NIC would drop the port's VLAN. Linux asks a NIC only for those that have a VLAN interface. */
export function findFilteredVlan(name: string, ids: readonly number[] = []): FilteredVlan | undefined {
  const [id] = ids;
  const isService = ids.length > 1;
  if (!id || !featuresOf(name).has(isService ? 'rx-vlan-stag-filter' : 'rx-vlan-filter')) return undefined;
  const tag = { id, protocol: isService ? EtherType.qinq : EtherType.vlan };
  const links = listLinks();
  const own = links.find((link) => link.name === name);
  if (!own || own.isPromiscuous) return undefined;
  if (
    links.some(
      ({ parent, vlan }) => parent === own.index && vlan?.id === id && vlan.protocol === tag.protocol,
    )
  )
    return undefined;
  const usual = `${name}.${id}`;
  const isFree = Buffer.byteLength(usual) <= LONGEST_NAME && !links.some((link) => link.name === usual);
  const child = isFree ? usual : `vlan${own.index}.${id}`;
  const obstacle = {
    check: 'vlan',
    problem: `${name} drops the frames of VLAN ${id}, since it has no interface for that VLAN`,
    advice: 'Add one, which can stay down',
    commands: [
      `ip link add link ${name} name ${child} type vlan${isService ? ' proto 802.1ad' : ''} id ${id}`,
    ],
  };
  return { parent: own.index, tag, name: child, obstacle };
}

/** The interface that this makes stays when the balancer stops, as another shard may rely on it. */
export function admitVlan(name: string, ids: readonly number[] | undefined, log: Log): void {
  const filtered = findFilteredVlan(name, ids);
  if (!filtered) return;
  const { obstacle } = filtered;
  try {
    ignoring(['EEXIST'], () => addVlanInterface(filtered.name, filtered.parent, filtered.tag));
  } catch (error) {
    const problem = `${obstacle.problem}, and the balancer cannot make it (${messageOf(error)})`;
    throw new ObstacleError({ ...obstacle, problem });
  }
  log.info(`made the interface ${filtered.name}, so that ${name} lets VLAN ${filtered.tag.id} in`);
}
