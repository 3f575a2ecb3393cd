// The commands that make a Linux backend serve a VIP. Each can be run again, and none undoes another VIP's.

import type { Prefix } from '../../platform/address.ts';
import { UserError } from '../../platform/errors.ts';
import { shellQuote } from '../../platform/shell.ts';
import { type BackendNeeds, isSingle, type TunnelNeed } from './backend-needs.ts';

/** Keeps ARP requests from bearing a VIP as their sender. */
export const ARP_ANNOUNCE = 'sysctl -qw net.ipv4.conf.all.arp_announce=2';
/** Answers ARP only for the addresses of the interface that asks. */
export const ARP_IGNORE = 'sysctl -qw net.ipv4.conf.all.arp_ignore=1';

/** The line of `ip fou show` for a GUE listener. */
export function listenerLine({ guePort, outer }: TunnelNeed): string {
  return `port ${guePort} gue${outer === 6 ? ' -6' : ''}`;
}

export function tunnelCommands(tunnel: TunnelNeed): string[] {
  const { device, module, kind, guePort } = tunnel;
  const listener = listenerLine(tunnel);
  return [
    `modprobe ${module}`,
    ...(guePort ? ['modprobe fou', `ip fou show | grep -qx '${listener}' || ip fou add ${listener}`] : []),
    // At first it takes only IPv6 inside.
    ...(kind === 'ip6tnl' ? [`ip -6 tunnel change ${device} mode any`] : []),
    `ip link set ${device} up`,
  ];
}

/**
 * Replies do not leave by the tunnel, so a strict filter would drop all that it brings. The larger of a
 * device's setting and that of "all" counts, so loose (2) here spares the other interfaces. A loose filter
 * still drops everything on a device with no IPv4 address.
 */
export function filterCommands(device: string, { address }: Prefix): string[] {
  return [
    `sysctl -qw ${shellQuote(`net/ipv4/conf/${device}/rp_filter=2`)}`,
    `ip address replace ${address.text}/32 dev ${shellQuote(device)} scope host`,
  ];
}

export function addressCommands(prefixes: readonly Prefix[]): string[] {
  const lines = prefixes.map((prefix) => {
    if (!isSingle(prefix)) return `route replace local ${prefix.text} dev lo`;
    // Either ending keeps the host from choosing the VIP as the source of its own connections.
    const ending = prefix.address.family === 4 ? 'scope host' : 'nodad preferred_lft 0';
    return `address replace ${prefix.text} dev lo ${ending}`;
  });
  return lines.length > 4
    ? [`ip -batch - <<'END'\n${lines.join('\n')}\nEND`]
    : lines.map((line) => `ip ${line}`);
}

/** Text for a shell comment: one line, of printable ASCII. */
function plain(text: string): string {
  const escaped = (character: string): string =>
    `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(text).replace(/[^ -~]/g, escaped);
}

export function backendScript(
  name: string,
  { onLink, unknownTunnel, tunnels, prefixes }: BackendNeeds,
): string {
  if (unknownTunnel !== undefined) {
    throw new UserError(
      `No plugin says how Linux ends the ${plain(unknownTunnel)} tunnel of the VIP ${plain(name)}. See the manual of the plugin that adds it`,
    );
  }
  const everything = prefixes.find(({ length }) => length === 0);
  if (everything) {
    throw new UserError(
      `A backend that held ${everything.text} could reach no other host. Give the VIP ${plain(name)} a narrower prefix`,
    );
  }
  const ipv4 = prefixes.find(({ address }) => address.family === 4);
  const sections: [string, string[]][] = [
    ['Keep the VIP out of ARP.', ipv4 ? [ARP_ANNOUNCE, ...(onLink ? [ARP_IGNORE] : [])] : []],
    ...tunnels.map((tunnel): [string, string[]] => [
      `Take ${tunnel.title}, from any address.`,
      [...tunnelCommands(tunnel), ...(ipv4 ? filterCommands(tunnel.device, ipv4) : [])],
    ]),
    ['Answer on the VIP.', addressCommands(prefixes)],
  ];
  return [
    '#!/bin/sh',
    `# Serves the VIP ${plain(name)} until the next boot. Run it as root; running it again is safe.`,
    'set -e',
    ...sections.flatMap(([title, commands]) => (commands.length > 0 ? ['', `# ${title}`, ...commands] : [])),
    '',
  ].join('\n');
}
