// Works out what a lab backend must listen on. Every backend serves every VIP of the lab.
import type { Config, Vip } from '../core/config/model.ts';
import { type Dual, prefixesOf, unique } from './plan.ts';

export interface Service {
  /** The prefixes that a backend takes as its own. */
  readonly vips: readonly string[];
  /** HTTP is served on these ports, at every address. */
  readonly tcpPorts: readonly number[];
  /** A UDP socket answers from the address that it is bound to, so each VIP has its own. */
  readonly udpSockets: readonly (readonly [address: string, port: number])[];
  /** UDP ports at the backend's own address. */
  readonly ownUdpPorts: readonly number[];
  /** An nftables ruleset that leads the VIPs that would need too many sockets to a single one. */
  readonly redirects: string | undefined;
}

const MAX_SOCKETS = 64;
const SINK_PORT = 80;

/** The ports that the pools' health checks name. */
function checkPorts({ pools }: Config): number[] {
  const checks = [...pools.values()].flatMap((pool) => pool.pluginKeys.checks ?? []);
  return checks.flatMap((check) => (check as { port?: number }).port ?? []);
}

/** Undefined if there are too many to list. */
function listPorts({ ports }: Vip): number[] | undefined {
  if (ports.reduce((sum, { first, last }) => sum + last - first + 1, 0) > MAX_SOCKETS) return undefined;
  const listed = ports.flatMap(({ first, last }) =>
    Array.from({ length: last - first + 1 }, (_, i) => first + i),
  );
  return listed.filter((port) => port > 0);
}

function redirectRules(vip: Vip, protocol: string, sink: Dual): string[] {
  const ports = vip.ports.map(({ first, last }) => `${first}-${last}`).join(', ');
  return prefixesOf(vip).map(({ address: { family }, text }) => {
    const [ip, to] = family === 4 ? ['ip', sink[4]] : ['ip6', `[${sink[6]}]`];
    return `${ip} daddr ${text} ${protocol} dport { ${ports} } dnat ${ip} to ${to}:${SINK_PORT}`;
  });
}

/** `sink` is an address that each backend holds for itself, as the target of redirects. */
export function planService(configs: readonly Config[], sink: Dual): Service {
  const vips = configs.flatMap((config) => config.vips);
  const ownUdpPorts = new Set(configs.flatMap(checkPorts));
  const tcpPorts = new Set([SINK_PORT, ...ownUdpPorts]);
  const udp = new Map<string, readonly [string, number]>(
    Object.values(sink).map((to) => [to, [to, SINK_PORT]]),
  );
  const rules = new Set<string>();

  for (const vip of vips) {
    const ports = listPorts(vip);
    const redirect = (protocol: string): void => {
      for (const rule of redirectRules(vip, protocol, sink)) rules.add(rule);
    };
    if (vip.protocols.includes('tcp')) {
      if (!ports || new Set([...tcpPorts, ...ports]).size > MAX_SOCKETS) redirect('tcp');
      else for (const port of ports) tcpPorts.add(port);
    }
    if (vip.protocols.includes('udp')) {
      const [{ address, length }] = prefixesOf(vip);
      const isSingle = vip.match.kind === 'prefix' && length === 8 * address.bytes.length;
      if (!ports || !isSingle || udp.size + ports.length > MAX_SOCKETS) redirect('udp');
      else {
        for (const port of ports) {
          udp.set(`${address.text} ${port}`, [address.text, port]);
          ownUdpPorts.add(port);
        }
      }
    }
  }

  const chain = `chain vips {\ntype nat hook prerouting priority -100\n${[...rules].join('\n')}\n}`;
  return {
    vips: unique(vips.flatMap(prefixesOf)).map((prefix) => prefix.text),
    tcpPorts: [...tcpPorts],
    udpSockets: [...udp.values()],
    ownUdpPorts: [...ownUdpPorts],
    redirects:
      rules.size > 0 ? `table inet lab\nflush table inet lab\ntable inet lab {\n${chain}\n}\n` : undefined,
  };
}
