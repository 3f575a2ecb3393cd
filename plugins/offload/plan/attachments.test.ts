import { expect, test } from 'vitest';
import { parseAddress, parsePrefix } from '../../../runtime/api.ts';
import { Attachments } from './attachments.ts';

const attachments = new Attachments(
  [['10.0.0.0/8'], ['10.1.0.0/17', '2001:db8::/32'], ['10.1.0.0/17']].map((all) => ({
    backends: all.map(parsePrefix),
  })),
);
const members = (weights) =>
  Object.entries(weights).map(([text, weight]) => ({ address: parseAddress(text), weight }));

test('the longest prefix wins, switches with the same one share, and weights count', () => {
  const spread = attachments.of(
    members({ '10.1.128.1': 1, '10.1.127.1': 2, '2001:db8::1': 1, '192.0.2.1': 0 }),
  );
  expect(Object.fromEntries(spread)).toEqual({ 0: 0.25, 1: 0.5, 2: 0.25 });
});

test('a backend under no prefix of its family is given back', () => {
  expect(attachments.of(members({ '10.0.0.1': 1, 'a00::1': 1 })).address.text).toBe('a00::1');
});
