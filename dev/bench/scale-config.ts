// The configs of the scale benchmark.

export const LAYOUTS = {
  shared: 'One shared pool',
  own: 'A pool for each VIP',
  checked: 'The same, with checks',
};
export type Layout = keyof typeof LAYOUTS;

export interface Shape {
  readonly vips: number;
  readonly layout: Layout;
}

/** 3 s is the shortest hold time that BGP allows. A loaded machine misses those timers at any size. */
export const TIMERS = {
  strict: { holdTime: '3s', bfd: { interval: '200ms', multiplier: 3 } },
  loose: { holdTime: '30s', bfd: { interval: '1s', multiplier: 5 } },
};

export const BACKENDS_A_VIP = 10;
export const ROUTER = { address: '192.0.2.1', asn: 65000 };
export const BALANCER = { address: '192.0.2.11', asn: 65001, admin: '127.0.0.1:9464', token: 'benchmark' };
export const VIP_PORT = 53;
export const BACKEND_RANGE = '10.0.0.0/8';
/** For 100,000 backends, that is 1,667 checks a second. */
export const CHECK = { type: 'tcp', port: 80, interval: '60s', timeout: '5s' };
/** By the number of VIPs: the first prime with 100 slots for each backend. */
const SHARED_TABLE_SIZES: Readonly<Record<number, number>> = { 1000: 1_000_003, 10000: 10_000_019 };

function vipAddress(index: number): string {
  return `198.18.${index >> 8}.${index & 255}`;
}

function backendAddress(index: number): string {
  return `10.${1 + (index >> 16)}.${(index >> 8) & 255}.${index & 255}`;
}

/** The first `changed` VIPs' worth of backends have one of their number at another weight. */
export function scaleConfig({ vips, layout }: Shape, changed: number, timers: object): object {
  const [shared, checked] = [layout === 'shared', layout === 'checked'];
  const indexes = Array.from({ length: vips }, (_, i) => i);
  const groups = indexes.map((vip) =>
    Array.from({ length: BACKENDS_A_VIP }, (_, i) => {
      const address = backendAddress(vip * BACKENDS_A_VIP + i);
      return i === 0 && vip < changed ? { address, weight: 2 } : address;
    }),
  );
  const pools = (shared ? [groups.flat()] : groups).map((backends, i) => [
    `pool-${i}`,
    { backends, ...(checked && { checks: [CHECK] }) },
  ]);
  const vipAt = (i: number): object => ({
    address: vipAddress(i),
    port: VIP_PORT,
    protocol: 'udp',
    pools: [`pool-${shared ? 0 : i}`],
    ...(shared && { tableSize: SHARED_TABLE_SIZES[vips] }),
    ...(checked && { tableSize: 1009 }),
  });
  return {
    port: { interface: 'eth0', driver: 'af_packet' },
    pools: Object.fromEntries(pools),
    vips: Object.fromEntries(indexes.map((i) => [`vip-${i}`, vipAt(i)])),
    plugins: [
      { use: 'bgp', options: { asn: BALANCER.asn, peers: [ROUTER], ...timers } },
      { use: 'admin', options: { listen: BALANCER.admin, token: BALANCER.token } },
    ],
  };
}
