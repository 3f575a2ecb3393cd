// The frames that native/flood.c offers. Those that vary get a new source in each pass over a list.
import { fragment, icmp, tcp, udp } from '../../../platform/packets.ts';

export interface Frame {
  readonly bytes: Buffer;
  readonly varies: boolean;
}

export const ROUTER = { 4: '192.0.2.1', 6: '2001:db8::1' };
export const VIP = { 4: '203.0.113.10', 6: '2001:db8:f::10' };
export const WATCHED_FLOWS = 1000;
const WATCHED_CLIENT = '198.18.0.7';
const LINK_MTU = 1500;
const FAMILIES = [4, 6] as const;
const ENDS = { 4: { from: '100.64.0.0', to: VIP[4] }, 6: { from: '2001:db8:c::', to: VIP[6] } };

/** Makes a kind of traffic. Each number gives other flows. */
export type Kind = (n: number) => Buffer[];

/** The VIPs that this traffic is for. */
export function vipsOf(pool: string): Record<string, object> {
  return Object.fromEntries(
    FAMILIES.flatMap((family) => [
      [`www${family}`, { address: VIP[family], port: 80, protocol: 'tcp', pools: [pool] }],
      [`dns${family}`, { address: VIP[family], port: 53, protocol: 'udp', pools: [pool], fragments: true }],
    ]),
  );
}

export function inBothFamilies(
  make: (ends: (typeof ENDS)[4] & { sourcePort: number }, n: number) => Buffer[],
): Kind {
  return (n) => FAMILIES.flatMap((family) => make({ ...ENDS[family], sourcePort: 1024 + n }, n));
}

export const syns = inBothFamilies((ends) => [tcp(ends)]);

export const shortFlows = inBothFamilies((ends) => [
  ...['S', 'A', 'PA', 'FA'].map((flags) => tcp({ ...ends, flags })),
  udp({ ...ends, port: 53 }),
]);

/** A datagram in order, one in reverse, a first fragment alone, and two orphans. */
export const fragments = inBothFamilies((ends, n) => {
  const pieces = (id: number): Buffer[] =>
    fragment(udp({ ...ends, port: 53, payload: 600 }), 300, { id: 4 * n + id });
  return [...pieces(0), ...pieces(1).reverse(), pieces(2)[0], ...pieces(3).slice(1)];
});

/** They fill the link, and so do not fit a tunnel. IPv4 without DF is split, and the others are answered. */
export const oversize = inBothFamilies((ends) =>
  [false, true].map((df) => tcp({ ...ends, flags: 'A', length: LINK_MTU, df })),
);

/** A ping, and packets that are dropped: one for no service, and one cut short. */
export const strays = inBothFamilies((ends) => [
  icmp(ends),
  tcp({ ...ends, port: 81 }),
  tcp({ ...ends, payload: 100 }).subarray(0, 100),
]);

/** One packet of each established connection whose backend the generator notes. */
export function watched(): Frame[] {
  return Array.from({ length: WATCHED_FLOWS }, (_, sourcePort) => ({
    bytes: tcp({ from: WATCHED_CLIENT, to: VIP[4], sourcePort, flags: 'A' }),
    varies: false,
  }));
}

/** The packets of `watched`, with `each` other frames for each one. */
export function amongWatched(each: number, kindOf: (n: number) => Kind): Frame[] {
  const frames: Frame[] = [];
  let n = 0;
  for (const [i, frame] of watched().entries()) {
    frames.push(frame);
    for (; frames.length < (i + 1) * (each + 1); n++)
      frames.push(...kindOf(n)(n).map((bytes) => ({ bytes, varies: true })));
  }
  return frames;
}
