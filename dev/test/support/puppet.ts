// A balancer with no network, whose health checks and plugin faults a test sets through the admin API.
import { vi } from 'vitest';
import { scratch, startRun } from './command.ts';
import { adminUrl, call, offlineMachine } from './http.ts';
import { range } from './scenario.ts';

export const TOKEN = 'may-change';
export const READ_ONLY_TOKEN = 'may-read';
export const until = (condition) => vi.waitFor(condition, { timeout: 60_000, interval: 50 });

/** A check that opens no socket. */
export const puppetCheck = (port) => ({
  type: 'puppet',
  port,
  interval: '500ms',
  timeout: '400ms',
  rise: 1,
  fall: 1,
});

const PLUGIN = `
  const wishes = { failing: [], added: [], leftOut: [], fault: null, holdsStop: false, holdsBuild: false };
  let release = () => {};
  const check = defineCheckType({
    name: 'puppet',
    options: z.object({}),
    async run({ address, port }) {
      if (wishes.failing.includes(address.text + ':' + port)) throw new Error('connection refused');
    },
  });
  const puppet = definePlugin({
    name: 'puppet',
    control({ hooks, find, rebuild }) {
      hooks.check.tap('puppet', () => find(checkTypes).add(check));
      hooks.plan.tap({ name: 'puppet', stage: Number.MAX_SAFE_INTEGER }, ({ vips: [vip] }) => {
        const added = wishes.added.map(([name, text]) => ({ name, address: parseAddress(text), weight: 1 }));
        if (added.length + wishes.leftOut.length > 0)
          vip.members = [...vip.members, ...added].filter(({ name }) => !wishes.leftOut.includes(name));
      });
      hooks.build.tapPromise('puppet', async () => {
        if (wishes.fault) throw new Error(wishes.fault);
        if (wishes.holdsBuild) await new Promise((resolve) => (release = resolve));
      });
      hooks.drain.tapPromise('puppet', () => new Promise((resolve) => wishes.holdsStop || resolve()));
      hooks.start.tap('puppet', () =>
        find(adminRoutes).add({
          method: 'PUT',
          path: '/puppet/:wish',
          token: true,
          openapi: { summary: 'Sets a wish' },
          async handle(request) {
            wishes[request.params.wish] = await request.json(z.unknown());
            if (request.params.wish === 'strayRejection') void Promise.reject(new Error('forgotten'));
            if (wishes.holdsBuild) return;
            release();
            await rebuild().catch(() => {});
          },
        }),
      );
    },
  });`;

/** `frames` reach the port once, at the start. */
export async function startPuppet(config, frames = []) {
  const folder = scratch({ 'in.pcap': frames });
  const machine = offlineMachine(
    frames.length > 0 ? `net_pcap0,rx_pcap=${folder.path('in.pcap')}` : undefined,
  );
  folder.write(
    'config.ts',
    `import { definePlugin, parseAddress, z } from 'maglev-lb';
    import { admin, adminRoutes, checkTypes, defineCheckType } from 'maglev-lb/plugins';
    ${PLUGIN}
    export default {
      ...${JSON.stringify({ source: ['192.0.2.11', '2001:db8::11'], ...machine, ...config })},
      plugins: [puppet(), admin({ listen: 0, token: '${TOKEN}', readOnlyToken: '${READ_ONLY_TOKEN}' })],
    };`,
  );
  const run = await startRun([folder.path('config.ts')]);
  const url = await adminUrl(run);
  return {
    run,
    url,
    get: async (path) => (await call(url + path)).json,
    post: (path, body) => call(url + path, { method: 'POST', token: TOKEN, body }),
    wish: (name, value) =>
      call(`${url}/puppet/${name}`, { method: 'PUT', token: TOKEN, body: JSON.stringify(value) }),
    maglev: (...args) => folder.maglev(args, { MAGLEV_ADMIN: url, MAGLEV_ADMIN_TOKEN: TOKEN }),
  };
}

export const LONG_NAME = 'checkout-canary-eu-west-1b-0137';

/**
 * 500 VIPs and 200 backends. `web-N` is 10.0.0.N, and each ten of them are a pool that 25 VIPs or so use.
 * `web-1` is also the only backend of `mail`, which fails open, with a check on another port.
 */
export function largeConfig() {
  const backend = (n) => ({ name: n === 137 ? LONG_NAME : `web-${n}`, address: `10.0.0.${n}` });
  const pool = (p) => [
    `pool-${p}`,
    { backends: range(10, 10 * p + 1).map(backend), checks: [puppetCheck(80)] },
  ];
  const vip = (v) => [
    `site-${v}`,
    { address: `198.19.${v >> 8}.${v & 255}`, port: 443, pools: [`pool-${v % 20}`] },
  ];
  return {
    prefixGroups: { edges: { prefixes: ['198.18.0.0/16'], suffixBits: 8 } },
    pools: {
      ...Object.fromEntries(range(20).map(pool)),
      mail: { backends: [backend(1)], checks: [puppetCheck(25)] },
    },
    vips: {
      www: { address: '203.0.113.10', port: 80, pools: ['pool-0'] },
      mail: { address: '203.0.113.25', port: 25, pools: ['mail'], failOpen: true },
      block: { address: '203.0.113.128/25', port: '8000-8100', pools: ['pool-1'] },
      edge: { prefixGroup: 'edges', suffix: '0.0.0.7', port: 80, pools: ['pool-2'] },
      ...Object.fromEntries(range(496, 1).map(vip)),
    },
  };
}
