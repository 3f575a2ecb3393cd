// The commands that run the pipeline in memory do as `maglev run` would, and do the same each time.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { icmp } from '../../testing/public.ts';
import { recordsIn, scratch } from './support/command.ts';
import { A, CLIENT, configWith, range, segment, V } from './support/scenario.ts';

const replay = (out = 'out.pcap') => ['replay', '--in', 'in.pcap', '--out', out, '--json'];

function scriptWith(setup: string, halves: string, more = {}): string {
  return `
    import { definePlugin } from 'maglev-lb';
    ${setup};
    const mine = definePlugin({ name: 'mine', ${halves} });
    const config = ${JSON.stringify(configWith([A], more))};
    export default { ...config, plugins: [config.plugins, mine()] };`;
}

const dropsIfClosed = `
  const reason = pipeline.dropReason('closed');
  pipeline.hooks.classify.tap('mine', (batch) => {
    for (let i = 0; closed && i < batch.size; i++) batch.drop(i, reason);
  });`;

describe('each packet thread runs the script afresh', () => {
  test('so replay and explain do not show forward what control has assigned', async () => {
    const halves = `control() { closed = true; }, forward(pipeline) { ${dropsIfClosed} }`;
    const { maglev } = scratch({
      'maglev.config.ts': scriptWith('let closed = false', halves),
      'in.pcap': [segment(1000, 'S')],
    });
    const [replayed, explained] = await Promise.all([
      maglev(replay()),
      maglev(['explain', '--from', CLIENT, '--to', V, '--port', '80', '--json']),
    ]);
    expect(JSON.parse(replayed.stdout)).toMatchObject({ sent: 1, dropped: {} });
    expect(JSON.parse(explained.stdout)).toMatchObject({ backend: { address: A } });
  });

  test('so check fails where run would', async () => {
    const halves = 'control() { table = new Map(); }, forward() { table.clear(); }';
    const { maglev } = scratch({ 'maglev.config.ts': scriptWith('let table', halves) });
    expect(await maglev(['check'])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('plugin "mine"'),
    });
  });

  test('so no two threads share a variable, in one shard or in two', async () => {
    const halves = `forward() { if (calls++ > 0) throw new Error('shared'); }`;
    const more = { cpus: [0, 1], shards: { other: { vips: ['www6'] } } };
    const { maglev } = scratch({ 'maglev.config.ts': scriptWith('let calls = 0', halves, more) });
    expect(await maglev(['check'])).toMatchObject({ status: 0, stderr: '' });
  });
});

describe('replay', () => {
  test("gives the same bytes twice, and each new packet its cause's time", async () => {
    const frames = [
      segment(1000, 'A', { payload: 1460, df: true }),
      segment(1001),
      segment(1002, 'A', { payload: 1460, df: false }),
      icmp({ from: CLIENT, to: V, type: 8 }),
      segment(1003),
    ];
    const { maglev, path } = scratch({ 'maglev.config.json': configWith([A]), 'in.pcap': frames });
    const [{ stdout }] = await Promise.all([maglev(replay()), maglev(replay('again.pcap'))]);
    expect(JSON.parse(stdout)).toMatchObject({ emitted: 2, dropped: { 'too-big': 1 } });
    expect(readFileSync(path('again.pcap'))).toEqual(readFileSync(path('out.pcap')));
    expect((await recordsIn(path('out.pcap'))).map(({ nanoseconds }) => nanoseconds)).toEqual([
      0, 1, 2, 2, 3, 4,
    ]);
  });

  test("lets control's answer to a message hold from the next packet, however the capture is read", async () => {
    const halves = `
      control(controller) { controller.onMessage(() => controller.send('close')); },
      forward(pipeline) {
        pipeline.onMessage(() => { closed = true; });
        pipeline.hooks.tx.tap('mine', () => pipeline.send('seen'));
        ${dropsIfClosed}
      }`;
    const { maglev } = scratch({
      'maglev.config.ts': scriptWith('let closed = false', halves),
      'in.pcap': range(100).map((port) => segment(1000 + port)),
    });
    expect(JSON.parse((await maglev(replay())).stdout)).toMatchObject({ sent: 1, dropped: { closed: 99 } });
  });
});

test('a backend that a plan tap adds is in check, table and backend-setup', async () => {
  const added = '2001:db8:b::9';
  const halves = `control({ hooks }) {
    hooks.plan.tap('mine', ({ vips: [vip] }) => {
      vip.members = [...vip.members, { name: 'found', address: parseAddress('${added}'), weight: 3 }];
    });
  }`;
  const { maglev } = scratch({
    'maglev.config.ts': scriptWith(`import { parseAddress } from 'maglev-lb'`, halves, {
      vip: { tableSize: 509 },
    }),
  });
  const [check, table, setup] = await Promise.all([
    maglev(['check']),
    maglev(['table', '--vip', 'www']),
    maglev(['backend-setup', '--vip', 'www', '--backend', 'found']),
  ]);
  expect(check.stdout).toMatch(/www .* 2 backends\n +www6 .* 1 backend\n/);
  expect(table.stdout).toMatch(/found +2001:db8:b::9 +3 +\d+ +75\./);
  expect(setup.stdout).toContain('ip6_gre');
});

test('check prints for each shard what it prints for that shard alone, though shards share their work', async () => {
  const shards = {
    same: { vips: ['www6'] },
    tagged: { vips: ['www'], port: { interface: 'eth0', vlan: 7 } },
    wide: { vips: ['www'], cpus: [0, 1], plugins: [{ use: 'steering' }] },
  };
  const { maglev } = scratch({ 'maglev.config.json': configWith([A], { shards }) });
  const names = Object.keys(shards);
  const [all, ...each] = await Promise.all(
    [[], ...names.map((name) => ['--shard', name])].map((flags) => maglev(['check', ...flags])),
  );
  for (const [i, { stdout }] of each.entries()) {
    expect(stdout).toContain(`Shard ${names[i]}`);
    expect(all.stdout).toContain(stdout.split('\nmaglev.config.json is valid')[0]);
  }
});
