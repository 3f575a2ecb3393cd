import { createCipheriv } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decrypt, decryptionSchedule, encrypt, encryptionSchedule } from './aes.ts';
import { Decoder } from './decoder.ts';
import { addServer, allocateTable, findServer, loadWords, serverIdOf } from './server-table.ts';

const hex = (text) => Buffer.from(text, 'hex');
const bytes = (length) => fc.uint8Array({ minLength: length, maxLength: length });
const aes = (key, block) => createCipheriv('aes-128-ecb', key, null).update(block);
const KEY = '8f95f09245765f80256934e50c66207f';

function wordsOf(block) {
  const words = new Int32Array(4);
  loadWords(words, block, 0, 16);
  return words;
}

function decoded(connectionId, serverIdLength, key) {
  const id = new Int32Array(4).fill(-1);
  const decoder = new Decoder({
    id: 0,
    serverIdLength,
    nonceLength: connectionId.length - 1 - serverIdLength,
    key,
  });
  decoder.decode(Buffer.concat([connectionId, Buffer.alloc(16, 0xff)]), 1, id);
  return id;
}

/** The server's side of the draft, on hexadecimal digits, which split evenly at any length. */
function encrypted(key, plaintext) {
  const { length } = plaintext;
  if (length === 16) return aes(key, plaintext);
  const digits = Buffer.from(plaintext).toString('hex');
  const halves = [digits.slice(0, length), digits.slice(length)];
  const skip = [0, length % 2];
  for (let pass = 1; pass <= 4; pass++) {
    const [from, to] = pass % 2 ? [0, 1] : [1, 0];
    const input = hex(('0'.repeat(skip[from]) + halves[from]).padEnd(28, '0'));
    const pad = aes(key, Buffer.from([...input, length, pass])).toString('hex');
    const xor = (digit, i) => (Number(`0x${digit}`) ^ Number(`0x${pad[skip[to] + i]}`)).toString(16);
    halves[to] = Array.from(halves[to], xor).join('');
  }
  return hex(halves.join(''));
}

test('AES agrees with node:crypto in both directions', () => {
  const agrees = fc.property(bytes(16), bytes(16), (key, plaintext) => {
    const block = wordsOf(plaintext);
    encrypt(encryptionSchedule(key), block);
    expect(block).toEqual(wordsOf(aes(key, plaintext)));
    decrypt(decryptionSchedule(key), block);
    expect(block).toEqual(wordsOf(plaintext));
  });
  fc.assert(agrees, { seed: 1, numRuns: 500 });
});

// The draft's second plaintext vector has an odd number of digits, and is left out.
test.each([
  ['plaintext', undefined, 'c4605e', '07c4605e4504cc4f'],
  ['the worked example', 'fdf726a9893ec05c0632d3956680baf0', '31441a', '0767947d29be054a'],
  ['three passes', KEY, 'ed793a', '0720b1d07b359d3c'],
  ['four passes', KEY, 'ed793a51d49b8f5fab65', '2fcc381bc74cb4fbad2823a3d1f8fed2'],
  ['a single pass', KEY, 'ed793a51d49b8f5f', '504dd2d05a7b0de9b2b9907afb5ecf8cc3'],
  ['equal halves', KEY, 'ed793a51d49b8f5fab', '125779c9cc86beb3a3a4a3ca96fce4bfe0cdbc'],
])("decodes the draft's vector for %s", (_, key, serverId, connectionId) => {
  expect(decoded(hex(connectionId), serverId.length / 2, key && hex(key))).toEqual(serverIdOf(hex(serverId)));
});

test('decodes every pair of lengths, with and without a key', () => {
  const decodes = fc.property(bytes(16), bytes(19), (key, random) => {
    for (let length = 5; length <= 19; length++) {
      const plaintext = random.subarray(0, length);
      const ciphertext = encrypted(key, plaintext);
      for (let idLength = 1; idLength <= length - 4; idLength++) {
        const expected = serverIdOf(plaintext.subarray(0, idLength));
        expect(decoded(Buffer.from([0, ...plaintext]), idLength, undefined)).toEqual(expected);
        expect(decoded(Buffer.from([0, ...ciphertext]), idLength, key)).toEqual(expected);
      }
    }
  });
  fc.assert(decodes, { seed: 1, numRuns: 10 });
});

test('a table finds the IDs that it holds, and tells 00 from 0000', () => {
  const ids = ['00', '0000', ...Array.from({ length: 2000 }, (_, n) => `${1000 + n}`)].map((id) =>
    serverIdOf(hex(id)),
  );
  const table = allocateTable(ids.length, (length) => new Int32Array(length));
  for (const [backend, id] of ids.entries()) addServer(table, id, backend);
  expect(ids.map((id) => findServer(table, id))).toEqual([...ids.keys()]);
  expect(findServer(table, serverIdOf(hex('000000')))).toBe(-1);
});
