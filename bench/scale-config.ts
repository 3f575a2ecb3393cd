// The configs of the scale benchmark.

export interface Shape {
  readonly vips: number;
  /** Every VIP has one pool of all the backends; or else each has a pool of its own. */
  readonly shared: boolean;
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
/** By the number of VIPs: the first prime with 100 slots for each backend. */
const SHARED_TABLE_SIZES: Readonly<Record<number, number>> = { 1000: 1_000_003, 10000: 10_000_019 };

function vipAddress(index: number): string {
  return `198.18.${index >> 8}.${index & 255}`;
}

function backendAddress(index: number): string {
  return `10.${1 + (index >> 16)}.${(index >> 8) & 255}.${index & 255}`;
}

/** The first `changed` VIPs' worth of backends have one of their number at another weight. */
export function scaleConfig({ vips, shared }: Shape, changed: number, timers: object): object {
  const indexes = Array.from({ length: vips }, (_, i) => i);
  const groups = indexes.map((vip) =>
    Array.from({ length: BACKENDS_A_VIP }, (_, i) => {
      const address = backendAddress(vip * BACKENDS_A_VIP + i);
      return i === 0 && vip < changed ? { address, weight: 2 } : address;
    }),
  );
  const pools = (shared ? [groups.flat()] : groups).map((backends, i) => [`pool-${i}`, { backends }]);
  const vipAt = (i: number): object => ({
    address: vipAddress(i),
    port: VIP_PORT,
    protocol: 'udp',
    pools: [`pool-${shared ? 0 : i}`],
    ...(shared && { tableSize: SHARED_TABLE_SIZES[vips] }),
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
