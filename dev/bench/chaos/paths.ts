// Has the router's kernel note which balancer it sends each flow to.
import type { Lab } from '../../../lab/lab.ts';

/** The balancers' names by `keyOf` a flow. */
export type PathLog = ReadonlyMap<string, ReadonlySet<string>>;

interface Listing {
  readonly nftables: { set?: { elem?: { concat: [string, string, number] }[] } }[];
}

export function keyOf(family: number, protocol: string, sourcePort: number): string {
  return `${family} ${protocol} ${sourcePort}`;
}

function tableFor(name: string, [vip4, vip6]: readonly string[]): string {
  const set = (family: number): string =>
    `set v${family} { type ipv${family}_addr . inet_proto . inet_service; flags dynamic; size 65535; }`;
  const rule = (ip: string, vip: string, family: number): string =>
    `${ip} daddr ${vip} meta l4proto { tcp, udp } add @v${family} { rt ${ip} nexthop . meta l4proto . th sport }`;
  const chain = ['type filter hook forward priority 0', rule('ip', vip4, 4), rule('ip6', vip6, 6)];
  return `table inet ${name} {\n${set(4)}\n${set(6)}\nchain note {\n${chain.join('\n')}\n}\n}`;
}

export class PathRecorder {
  private page = 0;

  constructor(
    private readonly lab: Lab,
    private readonly vips: readonly string[],
  ) {}

  async start(): Promise<void> {
    await this.lab.router.exec(['nft', '-f', '-'], { input: tableFor('page0', this.vips) });
  }

  /** What has been noted since the last call. The next page opens before this one is read, so nothing is missed. */
  async turnPage(): Promise<PathLog> {
    const { router, balancers } = this.lab;
    const old = `table inet page${this.page++}`;
    const script = `nft -f - && nft -j list ${old} && nft delete ${old}`;
    const input = tableFor(`page${this.page}`, this.vips);
    const listing: Listing = JSON.parse(await router.exec(['sh', '-c', script], { input }));
    const log = new Map<string, Set<string>>();
    for (const { concat } of listing.nftables.flatMap(({ set }) => set?.elem ?? [])) {
      const [hop, protocol, port] = concat;
      const family = hop.includes(':') ? 6 : 4;
      const balancer = balancers.find(({ address }) => address[family] === hop);
      if (!balancer) throw new Error(`The router sent a packet to ${hop}, which is no balancer`);
      const key = keyOf(family, protocol, port);
      log.set(key, (log.get(key) ?? new Set()).add(balancer.host.name));
    }
    return log;
  }
}
