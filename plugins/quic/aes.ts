// AES-128 on one block (FIPS 197), with no allocation. A block is four big-endian words, changed in place.
// It indexes tables by secret bytes, so it is not constant-time.

const ROUNDS = 10;
const SCHEDULE_WORDS = 4 * (ROUNDS + 1);

/** A product in the cipher's field, GF(2^8) modulo x^8 + x^4 + x^3 + x + 1. */
function multiply(a: number, b: number): number {
  let product = 0;
  for (let term = a, rest = b; rest > 0; rest >>= 1) {
    if (rest & 1) product ^= term;
    term = (term << 1) ^ (term & 0x80 ? 0x11b : 0);
  }
  return product;
}

function rotateRight(word: number, bits: number): number {
  return (word >>> bits) | (word << (32 - bits));
}

/** Each byte's inverse in the field, through the affine map of section 5.1.1. */
function substitutionBox(): Uint8Array {
  const powers = [1];
  while (powers.length <= 255) powers.push(multiply(powers[powers.length - 1], 3));
  const box = new Uint8Array(256).fill(0x63);
  for (let exponent = 0; exponent < 255; exponent++) {
    const inverse = powers[255 - exponent];
    const spread = inverse ^ (inverse << 1) ^ (inverse << 2) ^ (inverse << 3) ^ (inverse << 4);
    box[powers[exponent]] ^= spread ^ (spread >> 8);
  }
  return box;
}

/** For each byte, what it adds to its column after the box and the mix, if it stands in the top row. */
function mixTable(box: Uint8Array, factors: readonly number[]): Int32Array {
  return Int32Array.from(box, (byte) => factors.reduce((word, by) => (word << 8) | multiply(byte, by), 0));
}

const BOX = substitutionBox();
const INVERSE_BOX = BOX.map((_, byte) => BOX.indexOf(byte));
const MIX = mixTable(BOX, [2, 1, 1, 3]);
const INVERSE_MIX = mixTable(INVERSE_BOX, [14, 9, 13, 11]);

/** A column after a middle round. Its four rows come from the four words in turn. */
function mixed(table: Int32Array, a: number, b: number, c: number, d: number): number {
  return (
    table[a >>> 24] ^
    rotateRight(table[(b >>> 16) & 0xff], 8) ^
    rotateRight(table[(c >>> 8) & 0xff], 16) ^
    rotateRight(table[d & 0xff], 24)
  );
}

/** A column after the last round, which does not mix. */
function substituted(box: Uint8Array, a: number, b: number, c: number, d: number): number {
  return (
    (box[a >>> 24] << 24) | (box[(b >>> 16) & 0xff] << 16) | (box[(c >>> 8) & 0xff] << 8) | box[d & 0xff]
  );
}

function substituteWord(word: number): number {
  return substituted(BOX, word, word, word, word);
}

export function encryptionSchedule(key: Uint8Array): Int32Array {
  const view = new DataView(key.buffer, key.byteOffset);
  const schedule = new Int32Array(SCHEDULE_WORDS);
  for (let w = 0; w < 4; w++) schedule[w] = view.getInt32(4 * w);
  for (let w = 4, constant = 1; w < SCHEDULE_WORDS; w += 4, constant = multiply(constant, 2)) {
    schedule[w] = schedule[w - 4] ^ substituteWord(rotateRight(schedule[w - 1], 24)) ^ (constant << 24);
    for (let next = w + 1; next < w + 4; next++) schedule[next] = schedule[next - 4] ^ schedule[next - 1];
  }
  return schedule;
}

/** The round keys of the equivalent inverse cipher (section 5.3.5), in the order of their use. */
export function decryptionSchedule(key: Uint8Array): Int32Array {
  const forward = encryptionSchedule(key);
  return forward.map((_, w) => {
    const round = ROUNDS - (w >> 2);
    const word = forward[4 * round + (w & 3)];
    if (round === 0 || round === ROUNDS) return word;
    // The table undoes the box before it mixes, so the box comes first.
    const boxed = substituteWord(word);
    return mixed(INVERSE_MIX, boxed, boxed, boxed, boxed);
  });
}

export function encrypt(schedule: Int32Array, block: Int32Array): void {
  let a = block[0] ^ schedule[0];
  let b = block[1] ^ schedule[1];
  let c = block[2] ^ schedule[2];
  let d = block[3] ^ schedule[3];
  for (let w = 4; w < 4 * ROUNDS; w += 4) {
    const first = mixed(MIX, a, b, c, d) ^ schedule[w];
    const second = mixed(MIX, b, c, d, a) ^ schedule[w + 1];
    const third = mixed(MIX, c, d, a, b) ^ schedule[w + 2];
    d = mixed(MIX, d, a, b, c) ^ schedule[w + 3];
    a = first;
    b = second;
    c = third;
  }
  block[0] = substituted(BOX, a, b, c, d) ^ schedule[4 * ROUNDS];
  block[1] = substituted(BOX, b, c, d, a) ^ schedule[4 * ROUNDS + 1];
  block[2] = substituted(BOX, c, d, a, b) ^ schedule[4 * ROUNDS + 2];
  block[3] = substituted(BOX, d, a, b, c) ^ schedule[4 * ROUNDS + 3];
}

export function decrypt(schedule: Int32Array, block: Int32Array): void {
  let a = block[0] ^ schedule[0];
  let b = block[1] ^ schedule[1];
  let c = block[2] ^ schedule[2];
  let d = block[3] ^ schedule[3];
  for (let w = 4; w < 4 * ROUNDS; w += 4) {
    const first = mixed(INVERSE_MIX, a, d, c, b) ^ schedule[w];
    const second = mixed(INVERSE_MIX, b, a, d, c) ^ schedule[w + 1];
    const third = mixed(INVERSE_MIX, c, b, a, d) ^ schedule[w + 2];
    d = mixed(INVERSE_MIX, d, c, b, a) ^ schedule[w + 3];
    a = first;
    b = second;
    c = third;
  }
  block[0] = substituted(INVERSE_BOX, a, d, c, b) ^ schedule[4 * ROUNDS];
  block[1] = substituted(INVERSE_BOX, b, a, d, c) ^ schedule[4 * ROUNDS + 1];
  block[2] = substituted(INVERSE_BOX, c, b, a, d) ^ schedule[4 * ROUNDS + 2];
  block[3] = substituted(INVERSE_BOX, d, c, b, a) ^ schedule[4 * ROUNDS + 3];
}
