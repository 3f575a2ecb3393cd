// Tells `maglev doctor` and `maglev backend-setup` what each `encap` adds to a packet, and how Linux ends it.
import { type Delivery, HeaderBytes, IpProtocol, type Vip } from 'maglev-lb';
import { GUE_BYTES } from './gue.ts';
import { encap } from './keys.ts';

interface Families {
  readonly inner: 4 | 6;
  readonly outer: 4 | 6;
}

function ipInIp({ inner, outer }: Families): NonNullable<Delivery['tunnel']> {
  const protocol = inner === 4 ? IpProtocol.ipv4 : IpProtocol.ipv6;
  if (outer === 6) return { device: 'ip6tnl0', module: 'ip6_tunnel', kind: 'ip6tnl', protocol };
  return inner === 4
    ? { device: 'tunl0', module: 'ipip', kind: 'ipip', protocol }
    : { device: 'sit0', module: 'sit', kind: 'sit', protocol };
}

export function delivery(
  vip: Vip,
  families: Families,
  { guePort }: { guePort: number },
): Delivery | undefined {
  const name: string = encap.of(vip);
  const outerBytes = families.outer === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6;
  switch (name) {
    case 'gre':
      return undefined;
    case 'l2':
      return { name: 'L2', addedBytes: 0, onLink: true };
    case 'ipip':
      return { name: 'IPIP', addedBytes: outerBytes, tunnel: ipInIp(families) };
    case 'gue':
      // The kernel strips GUE's headers, and hands on the rest as IP-in-IP.
      return { name: 'GUE', addedBytes: outerBytes + GUE_BYTES, tunnel: { ...ipInIp(families), guePort } };
    default:
      // Another plugin's, which alone knows the rest.
      return { name, addedBytes: outerBytes };
  }
}
