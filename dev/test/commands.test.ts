import { spawnSync } from 'node:child_process';
import { readFileSync, symlinkSync, truncateSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { commandPath } from '../../platform/package-root.ts';
import { recordsIn, scratch } from './support/command.ts';
import { A, B, backendsOf, C, configWith, range, segment, startRig, V } from './support/scenario.ts';

const config = configWith([A, B, { address: C, weight: 2, name: 'big' }]);
/** These commands must work with no compiler and no DPDK. */
const bare = { CC: 'false', PKG_CONFIG: 'false', MAGLEV_CACHE: '/nonexistent' };

test('each command has help', async () => {
  const { maglev } = scratch();
  for (const command of ['run', 'check', 'replay', 'table', 'lab', 'endpoint', 'build']) {
    expect(await maglev([command, '--help'])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining(`Usage: maglev ${command}`),
    });
  }
});

test('a mistake is followed by the usage, with the flags that are required', async () => {
  const status = await scratch().maglev(['status', 'my.yaml']);
  expect(status.stderr).toContain('Usage: maglev status [--config <file>] [options]');
});

test('a reader that leaves early causes no error', () => {
  const { folder } = scratch({ 'maglev.config.json': config });
  const line = '"$0" "$1" table --vip www --json | head -c 1';
  const result = spawnSync('sh', ['-c', line, process.execPath, commandPath], {
    cwd: folder,
    encoding: 'utf8',
  });
  expect(result).toMatchObject({ stdout: '{', stderr: '' });
});

describe('check', () => {
  test('prints the pipeline of each shard', async () => {
    const shards = { canary: { vips: ['www6'], cpus: [0, 1], disable: ['conntrack'] } };
    const { status, stdout } = await scratch({ 'maglev.config.json': { ...config, shards } }).maglev(
      ['check'],
      bare,
    );
    const [plain, canary] = stdout.split('Shard canary');
    expect(status).toBe(0);
    expect(plain).toMatch(
      /select .*conntrack-lookup → .*maglev → .*conntrack-record[\s\S]*www +203.0.113.10 +tcp 80 +3 backends/,
    );
    expect(canary).toMatch(/CPUs +0, 1[\s\S]*www6/);
    expect(canary).not.toContain('conntrack');
  });

  test("lists every error at once, the plugins' too, with no stack trace", async () => {
    const vips = {
      typo: { address: V, port: 81, pools: ['wbe'] },
      twin: { address: V, port: 80, pools: [] },
    };
    const bad = configWith([A], { vips, pools: { loop: { pools: ['loop'] } }, colour: 'red' });
    const { status, stdout, stderr } = await scratch({ 'bad.json': bad }).maglev(['check', 'bad.json']);
    expect([status, stdout]).toEqual([1, '']);
    const paths = stderr
      .trimEnd()
      .split('\n')
      .map((line) => line.split(': ', 2).join(': '));
    expect(paths.sort()).toEqual(
      ['colour', 'pools.loop.pools[0]', 'vips.twin', 'vips.typo.pools[0]'].map((path) => `bad.json: ${path}`),
    );
  });
});

test('table prints the shares, and every slot as JSON', async () => {
  const { maglev } = scratch({ 'maglev.config.json': config });
  expect((await maglev(['table', '--vip', 'www'], bare)).stdout).toMatch(/big +10.0.0.3 +2 +32769 +50.00%/);
  const { size, slots } = JSON.parse((await maglev(['table', '--vip', 'www', '--json'])).stdout);
  expect([size, ...[A, B, C].map((backend) => slots.filter((slot) => slot === backend).length)]).toEqual([
    65_537, 16_384, 16_384, 32_769,
  ]);
  expect(await maglev(['table', '--vip', 'ww'])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('Did you mean "www"?'),
  });
});

describe('replay', () => {
  const frames = range(200).map((port) => segment(port, 'S', { payload: port % 2 ? 100 : 0 }));
  const args = ['replay', '--in', 'in.pcap', '--out', 'out.pcap', '--json'];

  test("runs a config's own plugin, and keeps each packet's time", async () => {
    const script = `
      import { defineConfig, definePlugin, z } from 'maglev-lb';
      const dropTiny = definePlugin({
        name: 'drop-tiny',
        options: z.object({ below: z.number() }),
        forward(pipeline, options) {
          const tiny = pipeline.dropReason('tiny');
          const seen = pipeline.labelledCounter('seen', ['hook']).with({ hook: 'rx' });
          pipeline.hooks.rx.tap('drop-tiny', (batch) => seen.add(batch.size));
          pipeline.hooks.classify.tap('drop-tiny', (batch) => {
            for (let i = 0; i < batch.size; i++) if (batch.length[i] < options.below) batch.drop(i, tiny);
          });
        },
      });
      export default defineConfig({ ...${JSON.stringify(config)}, plugins: [dropTiny({ below: 100 })] });`;
    const { maglev, path } = scratch({ 'maglev.config.ts': script, 'in.pcap': frames });
    const { stdout } = await maglev(args, bare);
    expect(JSON.parse(stdout)).toEqual({
      received: 200,
      emitted: 0,
      sent: 100,
      dropped: { tiny: 100 },
      counters: expect.arrayContaining([
        { plugin: 'conntrack', name: 'created', value: 100 },
        { plugin: 'drop-tiny', name: 'seen', labels: { hook: 'rx' }, value: 200 },
      ]),
    });
    const records = await recordsIn(path('out.pcap'));
    const large = frames.filter((_, i) => i % 2);
    expect(backendsOf(records.map(({ frame }) => frame))).toEqual(
      backendsOf((await startRig(config)).send(large)),
    );
    expect(records.map(({ seconds, nanoseconds }) => [seconds, nanoseconds])).toEqual(
      range(100).map((i) => [1000, 2 * i + 1]),
    );
  });

  test('gives the packets before a cut, a message and a failure', async () => {
    const { maglev, path } = scratch({ 'maglev.config.json': config, 'in.pcap': frames });
    truncateSync(path('in.pcap'), readFileSync(path('in.pcap')).length - 5);
    const { status, stdout, stderr } = await maglev(args);
    expect([status, JSON.parse(stdout).sent, (await recordsIn(path('out.pcap'))).length]).toEqual([
      1, 199, 199,
    ]);
    expect(stderr).toMatch(/^in.pcap.*cut.*\n$/);
  });

  test('never overwrites its input', async () => {
    const { maglev, path } = scratch({ 'maglev.config.json': config, 'in.pcap': frames });
    symlinkSync('in.pcap', path('out.pcap'));
    expect(await maglev(args)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('the same file as --in'),
    });
    expect(await recordsIn(path('in.pcap'))).toHaveLength(200);
  });
});
