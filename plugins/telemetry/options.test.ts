import { expect, test } from 'vitest';
import { optionsSchema } from './options.ts';

test('with no options, metrics and traces are sent every 30 s', () => {
  expect(optionsSchema.parse({})).toMatchObject({ metrics: true, traces: true, interval: 30_000 });
});

test.each([
  [{ interval: '99ms' }, 'is too short'],
  [{ headers: { authorization: 'a\r\nhost: b' } }, 'must be printable ASCII on one line'],
  [{ endpoint: 'http://user:secret@127.0.0.1:4318' }, 'must have no user, password or query'],
])('%j is refused', (options, message) => {
  expect(optionsSchema.safeParse(options).error?.issues[0].message).toContain(message);
});
