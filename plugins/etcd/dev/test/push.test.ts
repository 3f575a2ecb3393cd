import { expect, test } from 'vitest';
import { scratch, startRun } from '../../../../dev/test/support/command.ts';
import { adminUrl, call, offlineMachine } from '../../../../dev/test/support/http.ts';
import { A, B, configWith } from '../../../../dev/test/support/scenario.ts';

test('with --admin, push gives a config to one balancer', async () => {
  const token = 'a-secret-token';
  const machine = { ...offlineMachine(), plugins: [{ use: 'admin', options: { listen: 0, token } }] };
  const { path, maglev } = scratch({
    'one.json': configWith([A], machine),
    'two.json': configWith([A, B], machine),
  });
  const url = await adminUrl(await startRun([path('one.json')]));
  const status = async () => (await call(`${url}/api/status`)).json;
  const before = (await status()).config.fingerprint;

  const pushed = await maglev(['push', 'two.json', '--admin', url, '--json'], { MAGLEV_ADMIN_TOKEN: token });
  const { fingerprint } = JSON.parse(pushed.stdout);
  expect(fingerprint).not.toBe(before);
  expect(await status()).toMatchObject({
    config: { fingerprint },
    backends: [{ address: A }, { address: B }],
  });
});
