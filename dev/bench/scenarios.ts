import { addressFromBytes, type Family, parseAddress } from '../../platform/address.ts';
import { gre, tcp } from '../../platform/packets.ts';
import { jsonOfPlugins } from '../plugin-folders.ts';

export interface Scenario {
  readonly name: string;
  readonly flows: number;
  /** The timed packets are SYNs of new flows, beside `flows` established ones. */
  readonly flood: boolean;
  /** Of both the packets and their tunnel. */
  readonly family: Family;
  readonly vips: number;
  readonly backends: number;
  /** Of the connection table. */
  readonly capacity: number;
  /** Further plugins, as source text for the config. `definePlugin` is in scope. */
  readonly plugins: readonly string[];
  /** Standard plugins that are turned off. */
  readonly disable?: readonly string[];
  /** The config is reloaded ten times a second, each time with another weight. */
  readonly reloads?: boolean;
}

export function scenario(name: string, changes: Partial<Scenario> = {}): Scenario {
  const usual = { flows: 1000, flood: false, vips: 1, backends: 100, capacity: 2_000_000, plugins: [] };
  return { name, family: 4, ...usual, ...changes };
}

function idlePlugin(name: string): string {
  return `definePlugin({ name: '${name}', forward: ({ hooks }) => hooks.classify.tap('${name}', () => {}) })()`;
}

/**
 * The plugins that have options for this scenario, and the admin server with a scraper. The scraper's own work
 * counts against the balancer.
 */
const OBSERVERS = [
  ...Object.entries(jsonOfPlugins('dev/bench/observed.json')).map(([use, options]) =>
    JSON.stringify({ use, options }),
  ),
  "{ use: 'admin', options: { listen: '127.0.0.1:9464' } }",
  `definePlugin({ name: 'scraper', control: ({ hooks }) => hooks.start.tap('scraper', () => setInterval(() => {
    require('node:http').get('http://127.0.0.1:9464/metrics', { agent: false }, (answer) => {
      if (answer.resume().statusCode !== 200) throw new Error('The scrape failed');
    });
  }, 1000)) })()`,
];

export const DEFAULT_SCENARIOS: readonly Scenario[] = [
  scenario('1-flow', { flows: 1 }),
  scenario('1k-flows'),
  scenario('1m-flows', { flows: 1_000_000 }),
  scenario('syn-flood', { flood: true }),
];

export const SCENARIOS: readonly Scenario[] = [
  ...DEFAULT_SCENARIOS,
  scenario('10m-flows', { flows: 10_000_000, capacity: 20_000_000 }),
  scenario('ipv6', { family: 6 }),
  scenario('10k-vips', { flows: 100_000, vips: 10_000 }),
  scenario('100k-flows', { flows: 100_000 }),
  scenario('5-plugins', { plugins: ['a', 'b', 'c', 'd', 'e'].map((letter) => idlePlugin(`idle-${letter}`)) }),
  scenario('observed', { plugins: OBSERVERS }),
  scenario('reloads', { reloads: true }),
];

/** The first of each kind. The generator needs the low 17 bits of the client and 16 of the VIP to be 0. */
const ADDRESSES = {
  4: { client: '198.18.0.0', vip: '100.64.0.0', backend: '198.51.100.1', balancer: '192.0.2.11' },
  6: { client: '2001:db8:c::', vip: '2001:db8:f::1:0', backend: '2001:db8:b::1', balancer: '2001:db8::11' },
};
export const BALANCER_MAC = '02:00:00:00:00:01';
export const NEXT_HOP_MAC = '02:00:00:00:00:02';
/** The IP packet that fills Ethernet's shortest frame. */
const SHORTEST_PACKET = 46;

function consecutive(first: string, count: number): string[] {
  const bytes = Buffer.from(parseAddress(first).bytes);
  const start = bytes.readUInt32BE(bytes.length - 4);
  return Array.from({ length: count }, (_, i) => {
    bytes.writeUInt32BE(start + i, bytes.length - 4);
    return addressFromBytes(bytes).text;
  });
}

/** The frames from which the generator derives those of every flow. */
export function templatesOf({ family }: Scenario): { syn: Buffer; ack: Buffer; tunnelled: Buffer } {
  const { client, vip, backend, balancer } = ADDRESSES[family];
  const length = family === 4 ? SHORTEST_PACKET : undefined;
  const segment = { from: client, to: vip, sourcePort: 0x8000, length, destinationMac: BALANCER_MAC };
  const ack = tcp({ ...segment, flags: 'A' });
  const tunnelled = gre(ack, { from: balancer, to: backend, destinationMac: NEXT_HOP_MAC });
  return { syn: tcp({ ...segment, flags: 'S' }), ack, tunnelled };
}

export function serviceOf(scenario: Scenario): { source: string; vips: string[]; backends: string[] } {
  const { vip, backend, balancer } = ADDRESSES[scenario.family];
  return {
    source: balancer,
    vips: consecutive(vip, scenario.vips),
    backends: consecutive(backend, scenario.backends),
  };
}

/** A config that serves the scenario on a device: JSON, or a script if it has plugins of its own. */
export function configOf(scenario: Scenario, vdev: string, cpu: number, firstWeight = 1): string {
  const { source, vips, backends } = serviceOf(scenario);
  const data = {
    port: { vdev: vdev.startsWith('net_memif') ? `${vdev},mac=${BALANCER_MAC}` : vdev },
    cpus: [cpu],
    source: [source],
    nextHopMac: NEXT_HOP_MAC,
    disable: scenario.disable,
    pools: {
      web: { backends: backends.map((address, i) => ({ address, weight: i === 0 ? firstWeight : 1 })) },
    },
    vips: Object.fromEntries(
      vips.map((address, i) => [`vip-${i}`, { address, port: 80, protocol: 'tcp', pools: ['web'] }]),
    ),
    // A flood's entries must outlast the other forwarders' turns, or its table would not stay full.
    plugins: [{ use: 'conntrack', options: { capacity: scenario.capacity, timeouts: { tcpOpening: '1h' } } }],
  };
  if (scenario.plugins.length === 0) return JSON.stringify(data);
  return [
    "import { definePlugin } from 'maglev-lb';",
    `const config = ${JSON.stringify(data)};`,
    `export default { ...config, plugins: [...config.plugins, ${scenario.plugins.join(', ')}] };`,
  ].join('\n');
}
