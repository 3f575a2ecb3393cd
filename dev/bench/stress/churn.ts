// What happens to the balancer in a soak, besides traffic. No VIP or backend that has left ever comes back.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Stand, StandConfig } from './stand.ts';
import { ROUTER, VIP, vipsOf } from './traffic.ts';

/** The router answers for every backend. */
const BACKEND_RANGES = ['10.0.0.0/8', '198.51.100.0/24', '192.0.2.128/25', '2001:db8:b::/48'];
const PASSING_VIPS = 8;

/** Each address fails its HTTP and UDP checks for 2 s in 20, with an error or with silence. It takes OTLP too. */
const SERVERS = `
const fails = (address) => (Buffer.from(address).reduce((a, b) => a + b) + Math.floor(Date.now() / 2000)) % 10 === 0;
require('http').createServer((request, answer) => {
  request.resume();
  if (request.method === 'POST' || !fails(request.socket.localAddress)) answer.end();
  else if (Math.random() < 0.5) answer.writeHead(503).end();
}).listen(80);
const udp = require('dgram').createSocket('udp4');
udp.on('message', (data, from) => fails('udp') || udp.send(data, from.port, from.address)).bind(7);
`;

export async function startBackends({ router }: Stand): Promise<void> {
  await router.ip(...BACKEND_RANGES.map((range) => `route add local ${range} dev lo`));
  router.spawn([process.execPath, '-e', SERVERS], { stdio: ['ignore', 'ignore', 'inherit'] });
}

function fleetAt(step: number): { pools: object; vips: object } {
  const timing = { interval: '1s', timeout: '500ms', rise: 1, fall: 1 };
  const http = { type: 'http', ...timing };
  const passing = Array.from({ length: PASSING_VIPS }, (_, i) => step + i);
  const low = (n: number): string => `${(n >> 8) & 255}.${n & 255}`;
  const pools = {
    web: {
      backends: [1, 2, 3, 4, 5, 6].map((n) => ({ address: `198.51.100.${n}`, weight: 1 + ((step + n) % 3) })),
      // This pool brings backends that come and go under live traffic.
      pools: [`pool-${step}`],
      checks: [http],
    },
    echo: { backends: [ROUTER[4]], checks: [{ type: 'udp', port: 7, send: 'ping', ...timing }] },
    // Nothing ends the tunnel, so every run times out.
    dark: { backends: ['198.51.100.9'], checks: [{ type: 'tcp', tunnel: true, ...timing }] },
    ...Object.fromEntries(
      passing.map((n) => {
        const backends = [
          `10.${n >> 16}.${low(n)}`,
          `2001:db8:b::${low(n).replace('.', ':')}`,
          `192.0.2.${128 + (n % 120)}`,
        ];
        return [`pool-${n}`, { backends, checks: [n % 4 ? { type: 'tcp', port: 80, ...timing } : http] }];
      }),
    ),
  };
  const vips = {
    ...vipsOf('web'),
    echo: { address: '203.0.113.7', port: 7, protocol: 'udp', pools: ['echo'] },
    dark: { address: '203.0.113.9', port: 80, protocol: 'tcp', pools: ['dark'], failOpen: true },
    ...Object.fromEntries(
      passing.map((n) => [
        `vip-${n}`,
        { address: `198.19.${low(n)}`, port: 80, pools: [`pool-${n}`], tableSize: 1009 },
      ]),
    ),
  };
  return { pools, vips };
}

/** What no reload changes. */
export type Fixed = Pick<StandConfig, 'pauses'> & { readonly cpus: readonly number[] };

export function configAt(step: number, fixed: Fixed): StandConfig {
  const timeouts = { tcpOpening: '2s', tcp: '10s', tcpClosing: '2s', udp: '3s' };
  const plugins = [
    { use: 'steering' },
    { use: 'conntrack', options: { capacity: 65_536, timeouts } },
    { use: 'telemetry', options: { endpoint: `http://${ROUTER[4]}`, interval: '5s' } },
  ];
  return { ...fixed, ...fleetAt(step), plugins };
}

export interface Chore {
  readonly name: string;
  /** The rest after each run. */
  readonly seconds: number;
  run(turn: number): Promise<unknown>;
}

/** `pace` divides the rests, but for the router's: its sessions need the time to come back. */
export function choresOf(stand: Stand, fixed: Fixed, pace: number): Chore[] {
  const call = async (...request: Parameters<Stand['request']>): Promise<unknown> =>
    (await stand.request(...request)).arrayBuffer();
  const post = (path: string, body = {}, status = 200): Promise<unknown> =>
    call(path, { method: 'POST', body: JSON.stringify(body) }, status);
  const explain = `/api/explain?from=198.18.0.7&sourcePort=1&to=${VIP[4]}&port=80&protocol=tcp`;
  const reads = [
    '/api/status',
    '/api/vip?name=www4',
    '/api/flows?limit=100',
    explain,
    '/',
    '/api/openapi.json',
  ];

  /** One in ten is refused, and one in four of the others is a push. */
  async function reload(turn: number): Promise<unknown> {
    if (turn % 10 === 0) {
      stand.write({ ...configAt(turn, fixed), pools: {} });
      return post('/api/reload', {}, 400);
    }
    if (turn % 4 === 0) return call('/api/config', { method: 'PUT', body: JSON.stringify(fleetAt(turn)) });
    stand.write(configAt(turn, fixed));
    return post('/api/reload');
  }

  /** Every other reader leaves in the middle. */
  async function capture(turn: number): Promise<unknown> {
    if (turn % 2) return call('/api/capture?count=500&duration=2s');
    const { body } = await stand.request('/api/capture?count=1000000&duration=5s');
    await sleep(300);
    return body?.cancel();
  }

  /** A reset, or a silence that BFD finds. */
  async function flap(turn: number): Promise<unknown> {
    if (turn % 2) return stand.birdc('restart balancer');
    stand.bird.kill('SIGSTOP');
    await sleep(1200);
    return stand.bird.kill('SIGCONT');
  }

  return [
    { name: 'reloads', seconds: 2 / pace, run: reload },
    { name: 'scrapes', seconds: 1 / pace, run: () => call('/metrics') },
    { name: 'admin reads', seconds: 1 / pace, run: (turn) => call(reads[turn % reads.length]) },
    {
      name: 'wrong tokens',
      seconds: 5 / pace,
      run: () => call('/api/flows', { headers: { authorization: 'Bearer no' } }, 401),
    },
    {
      name: 'drains and restores',
      seconds: 7 / pace,
      run: (turn) => post(turn % 2 ? '/api/drain' : '/api/restore', { backend: '198.51.100.1' }),
    },
    { name: 'captures', seconds: 6 / pace, run: capture },
    { name: 'router faults', seconds: 8, run: flap },
  ];
}
