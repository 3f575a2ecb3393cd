// A VIP in a few words, for tables.
import type { Vip } from './model.ts';

export function describeAddress({ match }: Vip): string {
  if (match.kind === 'suffix') return `${match.group.name} + ${match.suffix.text} (${match.bits} bits)`;
  const { address, length, text } = match.prefix;
  return length === 8 * address.bytes.length ? address.text : text;
}

/** Such as `tcp,udp 80,8000-8100`. */
export function describeService({ ports, protocols }: Vip): string {
  const text = ports.map(({ first, last }) => (first === last ? `${first}` : `${first}-${last}`)).join(',');
  return `${protocols.join(',')} ${text === '0-65535' ? 'all' : text}`;
}
