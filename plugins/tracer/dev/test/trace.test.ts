// `maglev trace` in a lab where "front" redirects fragments to its peer "side", and DNS crosses to "far".
import { afterAll, beforeAll, expect, test } from 'vitest';
import { until } from '../../../../dev/test/lab-support.ts';
import {
  cluster,
  curlFrom,
  DNS,
  maglev,
  SOURCES,
  WWW,
  WWW6,
} from '../../../../dev/test/support/crossing-lab.ts';
import { type Lab, startLab } from '../../../../lab/lab.ts';

const env = { MAGLEV_TRACE_KEY: 'a key that is long enough' };
const pluginsOf = (name) => [
  { use: 'tracer', options: { name, receivers: ['10.0.0.0/8', 'fd00::/8'] } },
  name === 'front' && { use: 'fragments', options: { peers: SOURCES.side } },
];

let lab: Lab;
beforeAll(async () => {
  lab = await startLab({
    clusters: ['front', 'side', 'far'].map((name) => cluster(name, pluginsOf(name), env)),
  });
});
afterAll(() => lab?.close());

const traced = (line) => maglev(lab.client, `trace --timeout 20s ${line}`, env);

test('trace prints the path across a redirection and a crossing, or the drop', async () => {
  const backend = /from (\S+)/.exec(await curlFrom(lab.client, WWW6, 41001))[1];
  const [fragments, tracked, dropped, unsigned] = await Promise.all([
    traced(`--to ${DNS} --port 53 --protocol udp --fragments`),
    traced(`--to ${WWW6} --port 80 --source-port 41001 --json`),
    traced(`--to ${WWW} --port 80 --protocol sctp`),
    maglev(lab.client, `trace --timeout 100ms --to ${WWW} --port 80`, { MAGLEV_TRACE_KEY: '' }),
  ]);
  const path = (last) => [
    expect.stringMatching(/^ +1 +front \(192.0.2.11\) +thread 0 +redirected to balancer 192.0.2.12/),
    expect.stringMatching(/^ +2 +side .* VIP dns: .*crossed to cluster 203.0.113.153/),
    expect.stringMatching(new RegExp(`^ +3 +far .* VIP dns: .*forwarded to backend .*, chosen by ${last}$`)),
  ];
  expect(fragments.stdout.split('\n').slice(1, -1)).toEqual([
    'Fragment 1',
    ...path('the hash'),
    'Fragment 2',
    ...path('its first fragment'),
  ]);
  expect(fragments.status).toBe(0);
  expect(JSON.parse(tracked.stdout).paths).toMatchObject([
    {
      complete: true,
      hops: [{ vip: 'www6', backend: { address: backend }, chosenBy: { plugin: 'conntrack' } }],
    },
  ]);
  expect(dropped).toMatchObject({ status: 1, stdout: expect.stringContaining('dropped as no-service') });
  expect(unsigned).toMatchObject({ status: 1, stdout: expect.stringContaining('No balancer reported') });
  await lab.balancers[0].waitForLog(({ msg }) => msg.includes('its mark is not signed'));

  // The backend's kernel got the marked segment, and threw it away before it could reach a socket.
  const errors = () => lab.backend(backend).host.exec(['nstat', '-asz', 'TcpInCsumErrors']);
  await until(async () => expect(await errors()).toMatch(/TcpInCsumErrors +[1-9]/));
});
