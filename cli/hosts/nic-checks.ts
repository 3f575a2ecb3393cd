// What ethtool knows of a balancer's interface.
import { quote } from '../../lab/host.ts';
import { KINDS_WITHOUT_HARDWARE } from '../../platform/linux/link-stack.ts';
import { type Finding, failure, ok, orOk, warning } from './finding.ts';
import type { Device, Run } from './network-view.ts';

/** The features that merge received frames, with the names by which `ethtool -K` sets them. */
const MERGING = {
  'generic-receive-offload': 'gro',
  'large-receive-offload': 'lro',
  'rx-gro-hw': 'rx-gro-hw',
};
/** A veth with these hands its peer frames that are too long, or whose checksums are not finished. */
const SENDING = ['tx-checksumming', 'tcp-segmentation-offload'];

/** Whether the port will use af_xdp. With no `driver` in the config, only starting it can tell for sure. */
export type XdpUse = 'yes' | 'likely' | 'no';

interface Feature {
  readonly name: string;
  readonly isFixed: boolean;
}

/** Undefined if ethtool is missing. */
async function featuresOn(run: Run, device: string): Promise<Feature[] | undefined> {
  const { status, stdout } = await run(['ethtool', '-k', device]);
  if (status === 127) return undefined;
  return [...stdout.matchAll(/^([\w-]+): on(.*)/gm)].map(([, name, rest]) => ({
    name,
    isFixed: rest.includes('fixed'),
  }));
}

async function checkVeth(
  run: Run,
  { ifname, link: peer }: Device,
  own: readonly Feature[],
): Promise<Finding[]> {
  const features = peer ? await featuresOn(run, peer) : own;
  if (!features?.some(({ name }) => SENDING.includes(name))) return [];
  const fix = `ethtool -K ${quote(peer ?? ifname)} tx off tso off gso off`;
  const harm =
    'leaves checksums and segmentation to hardware, so TCP from it comes in frames too big to forward';
  if (peer)
    return [failure('offloads', `${peer}, the other end of ${ifname}, ${harm}`, 'Turn that off', fix)];
  // The other end is in another namespace, and most likely still has the same defaults as this one.
  return [
    warning('offloads', `by default the other end of ${ifname} ${harm}`, 'Turn that off at both ends', fix),
  ];
}

async function offloadsInTheWay(run: Run, device: Device, xdp: XdpUse): Promise<Finding[] | undefined> {
  const { ifname } = device;
  const features = await featuresOn(run, ifname);
  if (!features) return undefined;
  // XDP sees frames before the kernel merges them, and a veth's peer stops sending long ones.
  const unlessXdp = (finding: Finding): Finding[] => {
    if (xdp !== 'likely') return xdp === 'no' ? [finding] : [];
    return [
      { ...finding, level: 'warning', message: `${finding.message}, should the port fall back to af_packet` },
    ];
  };
  // This driver also has the hypervisor stop merging, for as long as it has a program.
  const isVirtio = /^driver: virtio_net$/m.test((await run(['ethtool', '-i', ifname])).stdout);
  const problems = Object.entries(MERGING).flatMap(([name, flag]) => {
    const feature = features.find((each) => each.name === name);
    if (!feature || (flag !== 'gro' && KINDS_WITHOUT_HARDWARE.includes(device.linkinfo?.info_kind ?? '')))
      return [];
    const message = `${name} merges frames on ${ifname}, which are then too big to forward`;
    const finding = feature.isFixed
      ? warning('offloads', message, 'The driver cannot turn it off, so do that in the hypervisor')
      : failure('offloads', message, 'Turn it off', `ethtool -K ${quote(ifname)} ${flag} off`);
    return flag === 'gro' || isVirtio ? unlessXdp(finding) : finding;
  });
  if (device.linkinfo?.info_kind === 'veth')
    problems.push(...(await checkVeth(run, device, features)).flatMap(unlessXdp));
  return problems;
}

/** `below` are the interfaces that it receives through, such as a bond's members or a VLAN's parent. */
export async function checkOffloads(
  run: Run,
  device: Device,
  below: readonly Device[],
  xdp: XdpUse,
): Promise<readonly Finding[]> {
  const problems: Finding[] = [];
  for (const each of [device, ...below]) {
    const found = await offloadsInTheWay(run, each, xdp);
    if (!found) {
      const message = 'offloads and queues cannot be read without ethtool';
      return [warning('offloads', message, 'Install it', 'apt-get install ethtool')];
    }
    problems.push(...found);
  }
  return orOk('offloads', `no offload of ${device.ifname} is in the way`, problems);
}

export async function checkQueues(run: Run, { ifname }: Device, wanted: number): Promise<Finding[]> {
  const { status, stdout } = await run(['ethtool', '-l', ifname]);
  if (status === 127) return [];
  const [most, current] = [0, 1].map((part) => {
    const text = stdout.split('Current')[part] ?? '';
    const count = (name: string): number =>
      Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(text)?.[1] ?? 0);
    return { rx: count('RX'), combined: count('Combined') };
  });
  const queues = Math.max(1, current.rx + current.combined);
  if (queues >= wanted) return [ok('queues', `${ifname} has a receive queue for each receiving thread`)];
  const message = `${wanted} packet threads share the ${queues === 1 ? 'one receive queue' : `${queues} receive queues`} of ${ifname}, which limits their rate`;
  const kind = most.combined > 0 ? 'combined' : 'rx';
  return [
    most[kind] >= wanted
      ? warning('queues', message, 'Give each a queue', `ethtool -L ${quote(ifname)} ${kind} ${wanted}`)
      : warning('queues', message, 'List fewer cpus, or add the steering plugin'),
  ];
}
