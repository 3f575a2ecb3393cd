import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { scratch, startRun } from './support/command.ts';
import { freePort, offlineMachine } from './support/http.ts';
import { A, configWith } from './support/scenario.ts';

test("a file that an option names is found from the config's folder, by the balancer and by commands", async () => {
  const { folder, path, write, maglev } = scratch();
  mkdirSync(path('etc'));
  const certify = 'req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', `${certify} -out cert -keyout key`.split(' '), {
    cwd: path('etc'),
    stdio: 'ignore',
  });
  write('etc/secret', 'sixteen-or-more-characters');
  const admin = { listen: await freePort(), tokenFile: 'secret', tls: { certFile: 'cert', keyFile: 'key' } };
  const plugins = [
    { use: 'admin', options: admin },
    { use: 'conntrack', options: { stateFile: 'flows' } },
  ];
  write('etc/config.json', configWith([A], { ...offlineMachine(), plugins }));

  const run = await startRun(['etc/config.json'], undefined, { cwd: folder });
  expect(await maglev(['reload', '--config', 'etc/config.json'])).toMatchObject({ status: 0, stderr: '' });
  expect((await run.stop()).status).toBe(0);
  expect(existsSync(path('etc/flows'))).toBe(true);
});
