import { expect, it } from 'vitest';
import { schemas } from './values.ts';

const all = { ...schemas, integer: schemas.integer(-1, 10), oneOf: schemas.oneOf(['gre', 'ipip']) };
const mac = Uint8Array.of(2, 0, 0, 0, 0xab, 1);

it.each([
  ['address', ' 2001:DB8:0::1 ', expect.objectContaining({ text: '2001:db8::1' })],
  ['prefix', '192.0.2.1', expect.objectContaining({ text: '192.0.2.1/32' })],
  ['port', ' 80', 80],
  ['integer', '-1', -1],
  ['boolean', 'TRUE', true],
  ['boolean', false, false],
  ['duration', '500ms', 500],
  ['duration', '1.1 S', 1100],
  ['duration', '2m', 120_000],
  ['duration', '1h', 3_600_000],
  ['mac', '02:00:00:00:AB:01', mac],
  ['mac', '02-00-00-00-ab-01', mac],
  ['mac', '0200.0000.ab01', mac],
  ['oneOf', ' GRE ', 'gre'],
  ['name', 'cafe\u0301', 'caf\u00e9'],
  ['name', ' a\nb ', 'a\nb'],
])('%s reads %j', (schema, input, output) => {
  expect(all[schema].parse(input)).toEqual(output);
});

it.each([
  ['address', '010.0.0.1', 'leading zero'],
  ['address', undefined, 'is missing'],
  ['prefix', '192.0.2.1/24', 'Write 192.0.2.0/24'],
  ['port', 0, 'from 1 to 65535'],
  ['port', '080', 'leading zero'],
  ['port', '', 'from 1 to 65535'],
  ['port', [80], 'not a list'],
  ['integer', 1.5, 'whole number'],
  ['integer', Number.NaN, 'whole number'],
  ['boolean', 'maybe', 'true or false'],
  ['duration', 5, 'Write "5ms" or "5s"'],
  ['duration', '-1s', 'a duration'],
  ['duration', '1000h', 'too long'],
  ['mac', '02:00:00:00:00', 'a MAC address'],
  ['oneOf', 'gue', '"gre" or "ipip"'],
  ['name', 'x'.repeat(256), '1 to 255 characters'],
  ['name', '\ud800', 'a name'],
])('%s refuses %j', (schema, input, message) => {
  expect(all[schema].safeParse(input).error?.issues[0].message).toContain(message);
});
