// Health belongs to the check and the address, whatever a reload does to names.
import { expect, test } from 'vitest';
import { tcp } from '../../platform/packets.ts';
import { definePlugin } from '../../runtime/api.ts';
import { A, B, C, later, startBackends, startBalancer, until, VIP, WWW } from './health-support.ts';

const OTHER = '203.0.113.11';
const vip = (keys = {}) => ({ ...WWW, ...keys });
const flowsTo = (to, port) =>
  Array.from({ length: 30 }, (_, i) => tcp({ from: '192.0.2.1', to, port, sourcePort: 1 + i, flags: 'A' }));

/** A and B pass the first check. Nothing answers C or any other check, so their results are still out. */
async function start(vips, plugins = []) {
  const never = later().answer;
  const answer = (path) => (path === '/' ? 200 : never);
  const backends = await startBackends({ [A]: answer, [B]: answer, [C]: never });
  const [check, changed] = [{}, { path: '/new', interval: '1s' }].map(backends.check);
  const lb = await startBalancer({ pools: { web: { backends: [A, B], checks: [check] } }, vips, plugins });
  await until(() => expect(lb.serving(Object.keys(vips)[0])).toEqual([A, B]));
  return { lb, check, changed };
}

/** Reloads, and makes another generation, which starts from what the reload decided. */
async function expectNoLoss(lb, config, frames) {
  const [before, from] = [frames.map(lb.send), lb.commits.length];
  await lb.reload(config);
  expect(frames.map(lb.send)).toEqual(before);
  lb.control.rebuild();
  await lb.control.settled();
  expect(frames.map(lb.send)).toEqual(before);
  expect(before).not.toContain(undefined);
  for (const { vips } of lb.commits.slice(from)) {
    for (const { pending, members } of vips) {
      expect(pending).toBe(false);
      expect(members.map(({ address }) => address.text)).toContain(A);
      expect(members.map(({ address }) => address.text)).not.toContain(C);
    }
  }
}

const [BOTH, WIDE] = [{ port: [80, 81] }, { address: '203.0.113.0/24' }];
test.each([
  ['is renamed', { www: vip() }, { site: vip() }],
  ['is split by port', { www: vip(BOTH) }, { low: vip(), high: vip({ port: 81 }) }],
  ['is split by protocol', { www: vip() }, { t: vip({ protocol: 'tcp' }), u: vip({ protocol: 'udp' }) }],
  ['is merged with another', { low: vip(), high: vip({ port: 81 }) }, { site: vip(BOTH) }],
  ['is renamed and gains a port', { www: vip() }, { site: vip(BOTH) }],
  ['is cut out of a prefix', { all: vip(WIDE) }, { all: vip(WIDE), site: vip() }],
  ['grows into a prefix', { www: vip() }, { all: vip(WIDE) }],
])('a VIP that %s loses nothing, though its pool, backends and check change too', async (_, old, vips) => {
  const { lb, changed } = await start(old);
  const backends = [{ address: A, name: 'z' }, { address: B, name: 'y' }, C];
  const moved = Object.entries(vips).map(([name, keys]) => [name, { ...keys, pools: ['renamed'] }]);
  const config = { pools: { renamed: { backends, checks: [changed] } }, vips: Object.fromEntries(moved) };
  await expectNoLoss(lb, config, flowsTo(VIP, 80));
});

test.each([
  ['a renamed VIP', { site: vip() }],
  ['a new VIP on the same pool', { www: vip(), more: vip({ address: OTHER }) }],
])('%s does not wait for a backend that the same reload adds', async (_, vips) => {
  const { lb, check } = await start({ www: vip() });
  await expectNoLoss(
    lb,
    { pools: { web: { backends: [A, B, C], checks: [check] } }, vips },
    flowsTo(VIP, 80),
  );
});

test('a VIP that gets another name, port and check keeps its backends, and so its route', async () => {
  const { lb, changed } = await start({ www: vip() });
  await lb.reload({
    pools: { web: { backends: [A, B, C], checks: [changed] } },
    vips: { site: vip({ port: 81 }) },
  });
  expect(lb.serving('site')).toEqual([A, B]);
});

test('a rename that replaces every backend keeps the old ones until the new have results', async () => {
  const slow = later();
  const backends = await startBackends({ [C]: slow.answer });
  const pools = (...list) => ({ web: { backends: list, checks: [backends.check()] } });
  const lb = await startBalancer({ pools: pools(A), vips: { www: vip() } });
  await until(() => expect(lb.serving()).toEqual([A]));
  await expectNoLoss(lb, { pools: pools(C), vips: { site: vip() } }, flowsTo(VIP, 80));
  slow.give(200);
  await until(() => expect(lb.serving('site')).toEqual([C]));
});

test('two VIPs that swap names and change their checks each keep their own verdicts', async () => {
  const answers = (failing) => (path) => (path === '/new' ? later().answer : path === failing ? 500 : 200);
  const backends = await startBackends({ [A]: answers('/api'), [B]: answers('/web') });
  const config = (names, path?) => ({
    pools: Object.fromEntries(
      ['web', 'api'].map((pool) => [
        pool,
        { backends: [A, B], checks: [backends.check({ path: path ?? `/${pool}` })] },
      ]),
    ),
    vips: { [names[0]]: vip(), [names[1]]: vip({ address: OTHER, pools: ['api'] }) },
  });
  const lb = await startBalancer(config(['one', 'two']));
  await until(() => expect(['one', 'two'].map(lb.serving)).toEqual([[A], [B]]));
  await lb.reload(config(['two', 'one'], '/new'));
  expect(['two', 'one'].map(lb.serving)).toEqual([[A], [B]]);
  expect([A, B].map((address) => lb.status.backend(address, 'two').up)).toEqual([true, false]);
});

test("a new service that takes a renamed VIP's name waits for its own backends", async () => {
  const { lb, check } = await start({ www: vip() });
  await lb.reload({
    pools: { web: { backends: [A, B], checks: [check] }, fresh: { backends: [C], checks: [check] } },
    vips: { old: vip(), www: vip({ address: OTHER, pools: ['fresh'] }) },
  });
  expect(['old', 'www'].map(lb.serving)).toEqual([[A, B], []]);
  expect(lb.vip().pending).toBe(true);
});

test('a VIP that is renamed while it is pending stays so', async () => {
  const backends = await startBackends({ [B]: later().answer });
  const pools = { web: { backends: [A, B], checks: [backends.check()] } };
  const lb = await startBalancer({ pools, vips: { www: vip() } });
  await until(() => expect(lb.status.backend(A).up).toBe(true));
  await lb.reload({ pools, vips: { site: vip(), more: vip({ address: OTHER }) } });
  expect(['site', 'more'].map((name) => lb.status.vip(name))).toEqual(['pending', 'pending']);
});

test("a plugin's pool that is renamed, with another check, keeps its backends", async () => {
  const asker = definePlugin({
    name: 'asker',
    control: ({ hooks }) => hooks.plan.tap('asker', (plan) => void plan.pool(plan.config.vips[0].pools[0])),
  });
  const { lb, changed } = await start({ www: vip() }, [asker()]);
  const pools = { renamed: { backends: [A, B, C], checks: [changed] } };
  await lb.reload({ pools, vips: { www: vip({ pools: ['renamed'] }) }, plugins: [asker()] });
  expect(lb.commits.at(-1).pools.get('renamed').members).toMatchObject([{ name: A }, { name: B }]);
});

test('a VIP that has used its fallback from the start keeps it when a backend is added', async () => {
  const backends = await startBackends({ [A]: 500, [B]: later().answer });
  const config = (...list) => ({
    pools: { web: { backends: list, checks: [backends.check()] } },
    vips: { www: vip({ fallback: ['198.18.1.7'] }) },
  });
  const lb = await startBalancer(config(A));
  await until(() => expect(lb.status.vip('www')).toBe('down'));
  await lb.reload(config(A, B));
  expect(lb.send(tcp({ from: '192.0.2.1', to: VIP }))).toBe('198.18.1.7');
});
