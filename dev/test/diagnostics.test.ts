// explain, capture and probe in one lab.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { tsharkFaults, tsharkFields } from '../../testing/tshark.ts';
import { folder, until, writeConfig } from './lab-support.ts';
import { cluster, command, curlFrom, DNS, env, maglev, WWW, WWW6 } from './support/crossing-lab.ts';

let lab: Lab;
const clusters = [cluster('front'), cluster('far')];
beforeAll(async () => {
  lab = await startLab({ clusters });
});
afterAll(() => lab?.close());

const curl = (address, port) => curlFrom(lab.client, address, port);

test('explain names the backend that a connection gets, on the config and on the running balancer', async () => {
  const backend = /from (\S+)/.exec(await curl(WWW, 41000))[1];
  const flow = `--from ${lab.clientAddress[4]} --source-port 41000 --to ${WWW} --port 80`;
  const { host } = lab.balancers[0];
  const [offline, live, open, bad] = await Promise.all([
    maglev(lab.client, `explain ${clusters[0].config} ${flow}`),
    maglev(host, `explain --live --json ${flow}`),
    host.exec([
      'curl',
      '-s',
      `http://127.0.0.1:9464/api/explain?from=${lab.clientAddress[4]}&sourcePort=41000&to=${WWW}&port=80`,
    ]),
    maglev(host, `explain --from ::1 --to ${WWW} --port 80`),
  ]);
  expect(offline.stdout).toMatch(`www: it takes tcp port 80 on ${WWW}`);
  expect(offline.stdout).toMatch(
    new RegExp(`Slot +\\d+ of 65537.*\\nResult +forwarded to backend .*${backend}`),
  );
  expect(JSON.parse(live.stdout)).toMatchObject({
    backend: { address: backend },
    tracked: { backend: { address: backend } },
  });
  expect(JSON.parse(open).backend.address).toBe(backend);
  expect(JSON.parse(open)).not.toHaveProperty('tracked');
  expect(bad).toMatchObject({ status: 1, stderr: expect.stringMatching(/^--from: is of another family/) });
});

test('capture writes what tshark reads, with verdicts as comments', async () => {
  const { host } = lab.balancers[0];
  const file = join(folder, 'www.pcapng');
  const capture = host.spawn(command('capture --vip www --count 3 --duration 1m --out www.pcapng'), {
    env,
    cwd: folder,
  });
  const closed = once(capture, 'close');
  expect(`${(await once(capture.stderr, 'data'))[0]}`).toMatch(/^Capturing up to 3 frames/);
  const summary = text(capture.stderr);
  await curl(WWW6, 41002);
  await curl(WWW, 41003);
  expect(await summary).toBe('3 captured, 0 lost to a slow reader, 0 not looked at\n');
  expect(await closed).toEqual([0, null]);
  expect(tsharkFaults(file)).toEqual([]);
  const row = (way) => [WWW, '41003', expect.stringMatching(new RegExp(`^VIP www: forwarded .* by ${way} `))];
  expect(tsharkFields(file, ['ip.dst', 'tcp.srcport', 'frame.comment'])).toEqual([
    row('the hash'),
    row('its tracked flow'),
    row('its tracked flow'),
  ]);

  const before = readFileSync(file);
  const [refused, piped] = await Promise.all([
    maglev(host, 'capture --out www.pcapng', { MAGLEV_ADMIN_TOKEN: 'wrong' }),
    host.run(
      [
        'sh',
        '-c',
        '"$@" | capinfos -c -t /dev/stdin',
        'sh',
        ...command('capture --drop no-headroom --duration 10ms --out -'),
      ],
      { env, cwd: folder },
    ),
  ]);
  expect(refused).toMatchObject({ status: 1, stderr: 'the token is wrong\n' });
  expect(readFileSync(file)).toEqual(before);
  expect(piped.stdout).toMatch(/pcapng[\s\S]*packets: +0/);
});

test('probe says which VIPs answer, which do not, and which it cannot tell', async () => {
  const checks = [
    { type: 'http', expect: 'Hello' },
    { type: 'udp', port: 53, send: 'hi', expect: 'sha256' },
  ];
  const config = writeConfig('probed', {
    prefixGroups: { edge: { prefixes: ['198.18.0.0/16'], suffixBits: 8 } },
    pools: { checked: { backends: ['198.51.100.1'], checks }, plain: { backends: ['198.51.100.1'] } },
    vips: {
      'a"\nb': { address: WWW, port: 80, protocol: 'tcp', pools: ['checked'] },
      www6: { address: WWW6, port: 80, protocol: 'tcp', pools: ['plain'] },
      dns: { address: DNS, port: 53, protocol: 'udp', pools: ['checked'] },
      quiet: { address: WWW, port: 54, protocol: 'udp', pools: ['plain'] },
      api: { prefixGroup: 'edge', suffix: '0.0.0.7', port: 443, protocol: 'tcp', pools: ['plain'] },
      closed: { address: WWW, port: 81, protocol: 'tcp', pools: ['plain'] },
    },
    shards: { broken: { vips: ['closed'] }, good: { vips: ['a"\nb', 'www6', 'dns', 'quiet', 'api'] } },
  });
  const listener = lab.client.spawn(
    command(`probe ${config} --vip www6 --timeout 20s --listen 9465 --interval 200ms`),
  );
  const closed = once(listener, 'close');
  const [good, broken] = await Promise.all([
    maglev(lab.client, `probe ${config} --shard good --timeout 20s --json --metrics-file probe.prom`),
    maglev(lab.client, `probe ${config} --vip closed --timeout 100ms`),
  ]);
  expect(good.status).toBe(0);
  expect(JSON.parse(good.stdout).results).toMatchObject([
    { probe: 'http', status: 'up', milliseconds: expect.any(Number) },
    { probe: 'tcp', status: 'up' },
    { probe: 'udp', status: 'up' },
    { status: 'skipped', reason: expect.stringContaining('silence from UDP') },
    { status: 'skipped', reason: expect.stringContaining('prefix group') },
  ]);
  expect(broken).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/closed .* down: no answer in 100 ms/),
  });
  const metrics = readFileSync(join(folder, 'probe.prom'), 'utf8');
  expect(metrics).toContain(
    `maglev_probe_success{vip="a\\"\\nb",address="${WWW}",protocol="tcp",port="80"} 1\n`,
  );
  execFileSync('promtool', ['check', 'metrics'], { input: metrics });

  const scrape = () => lab.client.exec(['curl', '-sf', 'http://127.0.0.1:9465/metrics']);
  const first = await until(scrape);
  expect(first).toMatch(/maglev_probe_success\{vip="www6".*\} 1/);
  await until(async () => expect(await scrape()).not.toBe(first));
  listener.kill('SIGTERM');
  expect(await closed).toEqual([0, null]);
});
