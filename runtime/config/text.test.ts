import { describe, expect, it } from 'vitest';
import { limits } from '../../core/config/limits.ts';
import { parseConfigText } from './text.ts';

const data = { pools: { café: { backends: ['192.0.2.1'] } }, mtu: 1500 };
const samples = {
  json: JSON.stringify(data, null, 2),
  yaml: 'pools:\n  café:\n    backends: [192.0.2.1]\nmtu: 1500\n',
};

describe.each(['json', 'yaml'])('%s', (format) => {
  const text = samples[format];

  it.each([
    ['a byte-order mark', Buffer.from(`\ufeff${text}`)],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['UTF-16LE', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['UTF-16BE', Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
    ['UTF-16 and no mark', Buffer.from(text, 'utf16le')],
  ])('reads the same with %s', (_, saved) => {
    expect(parseConfigText(saved, format)).toEqual(data);
  });

  it('names the line that is in a legacy code page', () => {
    expect(() => parseConfigText(Buffer.from(text, 'latin1'), format)).toThrow(/^config:[23]: is not UTF-8/);
  });

  it('names the fence that came along from a page', () => {
    expect(() => parseConfigText(`\`\`\`${format}\n${text}\n\`\`\`\n`, format)).toThrow('Markdown fence');
  });

  it('refuses a duplicate key', () => {
    expect(() => parseConfigText('{"a": {"b": 1,\n "b": 2}}', format, 'f')).toThrow('f:2: duplicate key "b"');
  });

  it('keeps __proto__ as a key', () => {
    const parsed = parseConfigText('{"__proto__": {"a": 1}}', format);
    expect(Object.keys(parsed)).toEqual(['__proto__']);
    expect(parsed.a).toBeUndefined();
  });

  it('stops at a list that is too long', () => {
    expect(() => parseConfigText(`[${'0,'.repeat(10 * limits.width)}0]`, format)).toThrow(
      'in one list or object',
    );
  });

  it.each(['\r', '\\n', "''"])('refuses %j without end before it parses', (piece) => {
    expect(() => parseConfigText(piece.repeat(limits.breaks + 1), format)).toThrow('lines and escapes');
  });

  it('refuses deep nesting, too much text and no text', () => {
    expect(() => parseConfigText('['.repeat(100_000), format)).toThrow('nests past the limit of 64');
    expect(() => parseConfigText(Buffer.alloc(limits.configBytes + 1), format)).toThrow('limit of 64 MiB');
    expect(() => parseConfigText(' \n', format)).toThrow('is empty');
  });
});

it.each([
  ['{"a": [1,\n2', 'config:2: not valid JSON: it ends too soon'],
  ['{"a": 1,\n}', 'config:2: not valid JSON: a key in double quotes is expected'],
  ['{\n// why\n"a": 1}', 'config:2: not valid JSON: JSON has no comments'],
  ['{"a": 010}', 'leading zero'],
  ['{"a": 1\n"b": 2}', 'config:2: not valid JSON: comma expected'],
])('says what is wrong with the JSON %j', (text, message) => {
  expect(() => parseConfigText(text, 'json')).toThrow(message);
});

describe('YAML', () => {
  it('lets 10,000 entries merge one anchor', () => {
    const entries = Array.from({ length: 10_000 }, (_, i) => `v${i}: { <<: *base, port: ${i} }`);
    const parsed = parseConfigText(`base: &base { port: 0, pools: [web] }\n${entries.join('\n')}`, 'yaml');
    expect(parsed.v9999).toEqual({ port: 9999, pools: ['web'] });
  });

  it('refuses an alias bomb and an alias inside its own anchor', () => {
    const levels = Array.from({ length: 30 }, (_, i) => `a${i + 1}: &a${i + 1} [${`*a${i}, `.repeat(9)}]`);
    expect(() => parseConfigText(`a0: &a0 x\n${levels.join('\n')}`, 'yaml')).toThrow(
      'every alias written out',
    );
    expect(() => parseConfigText('a: &a [*a]', 'yaml')).toThrow('inside its anchor');
  });

  it('leaves as text what YAML versions read differently', () => {
    const parsed = parseConfigText('[010, no, 2001:10:20, 2026-01-01, 0x10, 0.5]', 'yaml');
    expect(parsed).toEqual(['010', 'no', '2001:10:20', '2026-01-01', 16, 0.5]);
  });

  it('names a no-break space', () => {
    expect(() => parseConfigText('a: 1\nb:\u00a02\nc: 3', 'yaml')).toThrow('config:2: has a no-break space');
  });

  it('refuses tags and a second document', () => {
    expect(() => parseConfigText('a: 1\nb: !include other.yaml', 'yaml')).toThrow(/^config:2: .*unknown tag/);
    expect(() => parseConfigText('a: 1\n---\nb: 2', 'yaml')).toThrow('2 YAML documents');
  });
});
