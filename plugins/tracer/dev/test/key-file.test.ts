import { mkdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { scratch, startRun } from '../../../../dev/test/support/command.ts';
import { ENCODINGS } from '../../../../dev/test/support/encodings.ts';
import { offlineMachine } from '../../../../dev/test/support/http.ts';
import { A, configWith } from '../../../../dev/test/support/scenario.ts';
import { readKey } from '../../options.ts';

test.each(ENCODINGS)('a key is read from a file with %s', (_, save) => {
  const file = scratch().path('secret');
  writeFileSync(file, save('0123456789abcdef\r\n'));
  expect(readKey({ keyFile: file })).toBe('0123456789abcdef');
});

test("the key's file is found from the config's folder, at the start and at a reload", async () => {
  const { folder, path, write } = scratch();
  mkdirSync(path('etc'));
  write('etc/secret', 'sixteen-or-more-characters');
  const plugins = [{ use: 'tracer', options: { receivers: '127.0.0.1', keyFile: 'secret' } }];
  write('etc/config.json', configWith([A], { ...offlineMachine(), plugins }));

  const run = await startRun(['etc/config.json'], undefined, { cwd: folder });
  run.child.kill('SIGHUP');
  await run.logged(/^reloaded$/);
  expect((await run.stop()).status).toBe(0);
});
