// BIRD on the lab's router: it learns the VIPs from the balancers, and gives the kernel ECMP routes.
import { writeFileSync } from 'node:fs';
import type { LabCluster, LabContext, LabHost } from 'maglev-lb';
import type { LabPeering } from './router.ts';

type BfdTimers = LabPeering['bfd'];
type Files = Pick<LabContext, 'scratch' | 'outside'>;

export const ROUTER_ASN = 65000;
export const BALANCER_ASN = 65001;
const DEFAULT_BFD: BfdTimers = { interval: 200, multiplier: 3 };

const peered = new WeakMap<LabCluster, BfdTimers>();

/** Has BIRD take a cluster's routes, in place of the lab's static ones. */
export function peerWith(lab: Pick<LabContext, 'requireTools'>, cluster: LabCluster): BfdTimers {
  lab.requireTools({ bird: 'bird2' });
  const bfd = typeof cluster.wantsAnnouncements === 'object' ? cluster.wantsAnnouncements : DEFAULT_BFD;
  cluster.hasStaticRoutes = false;
  peered.set(cluster, bfd);
  return bfd;
}

/** Undefined for a cluster that does not use BGP. */
export function bfdOf(cluster: LabCluster): BfdTimers | undefined {
  return peered.get(cluster);
}

function configOf(clusters: readonly (LabCluster & { readonly bfd: BfdTimers })[]): string {
  const links = clusters.map(
    ({ bridge, bfd }) =>
      `interface "${bridge}" { interval ${bfd.interval} ms; multiplier ${bfd.multiplier}; };`,
  );
  // Where clusters share a VIP, the earliest that announces it gets its traffic.
  const sessions = clusters.map(
    ({ number, gateway }) => `protocol bgp cluster${number} {
      local ${gateway[4]} as ${ROUTER_ASN};
      neighbor range ${gateway[4].replace(/\d+$/, '0/24')} as ${BALANCER_ASN};
      dynamic name "cluster${number}_";
      default bgp_local_pref ${1000 - number};
      bfd on;
      error wait time 1, 1;
      ipv4 { import all; export none; };
      ipv6 { import all; export none; };
    }`,
  );
  return [
    `router id ${clusters[0].gateway[4]};`,
    'protocol device {}',
    ...[4, 6].map((family) => `protocol kernel { ipv${family} { export all; }; merge paths on; }`),
    `protocol bfd { ${links.join(' ')} }`,
    ...sessions,
  ].join('\n');
}

/** Starts BIRD in the background, if any cluster needs it. It ends with the network. */
export async function startBird(network: Files, router: LabHost, all: readonly LabCluster[]): Promise<void> {
  const clusters = all.flatMap((cluster) => {
    const bfd = bfdOf(cluster);
    return bfd ? [{ ...cluster, bfd }] : [];
  });
  if (clusters.length === 0) return;
  const [config, socket, pid] = ['conf', 'ctl', 'pid'].map((ending) => `${network.scratch}/bird.${ending}`);
  writeFileSync(network.outside(config), configOf(clusters));
  await router.exec(['bird', '-c', config, '-s', socket, '-P', pid]);
}

/** Resolves when BIRD has ended. After `KILL`, its routes stay in the kernel until it starts again. */
export async function stopBird(network: Files, router: LabHost, signal: 'TERM' | 'KILL'): Promise<void> {
  const end = `kill -${signal} $pid; while kill -0 $pid; do sleep 0.02; done`;
  await router.exec(['sh', '-ec', `read pid < ${network.scratch}/bird.pid; ${end}`]);
}
