import { expect, test } from 'vitest';
import { scratch } from './support/command.ts';

test('maglev test runs every file, and fails when one throws as it loads', async () => {
  const { maglev } = scratch({
    'a.test.ts': "import { test } from 'node:test';\ntest('first', (): void => {});",
    'b.test.js':
      "import { test } from 'node:test';\nawait new Promise((go) => setTimeout(go, 50));\ntest('second', () => {});",
    'c.test.ts': "\nthrow new Error('boom');",
  });
  const { status, stdout, stderr } = await maglev(['test']);
  expect(stdout).toMatch(/first.*second.*pass 2\n/s);
  expect(stderr).toMatch(/^c\.test\.ts: Error: boom\n +at .*c\.test\.ts:2\n/);
  expect(status).toBe(1);
});

test('maglev test fails when it finds no tests', async () => {
  expect(await scratch().maglev(['test'])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('No *.test.ts'),
  });
});
