// Makes a new input from those that were worth keeping. All chance comes from `Math.random`, which is seeded.
import { probes } from './probes.ts';
import type { Input, Target } from './target.ts';

const MOST_STEPS = 48;
const EDGES = [0, 1, 0x7f, 0x80, 0xff, 0x100, 0x7fff, 0x8000, 0xffff, 2 ** 31 - 1, -(2 ** 31), -1];

function below(limit: number): number {
  return Math.floor(Math.random() * limit);
}

export function pick<Item>(items: readonly Item[]): Item {
  return items[below(items.length)];
}

/** Small numbers are likelier, since headers come first and short changes break less. */
function smallBelow(limit: number): number {
  return below(Math.min(limit, 2 << below(12)));
}

function placeIn(bytes: Buffer): number {
  return below(2) === 0 ? below(bytes.length) : below(Math.min(bytes.length, 128));
}

function encode(value: number, size: number, littleEndian: boolean): Buffer {
  const word = Buffer.alloc(4);
  word.writeInt32BE(value | 0);
  return littleEndian ? word.subarray(4 - size).reverse() : word.subarray(4 - size);
}

function noise(length: number): Uint8Array {
  return below(2) === 0 ? Buffer.alloc(length, below(256)) : Uint8Array.from({ length }, () => below(256));
}

function replace(bytes: Buffer, at: number, removed: number, added: Uint8Array = Buffer.of()): Buffer {
  return Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + removed)]);
}

function overwrite(bytes: Buffer, at: number, added: Uint8Array): Buffer {
  return replace(bytes, at, added.length, added);
}

function writeNumber(bytes: Buffer, value: number, at = placeIn(bytes)): Buffer {
  return overwrite(bytes, at, encode(value, pick([1, 2, 4]), below(4) === 0));
}

function partOf(bytes: Buffer): Buffer {
  const at = placeIn(bytes);
  return bytes.subarray(at, at + 1 + smallBelow(bytes.length));
}

/** Finds one side of a comparison in the bytes, and puts the other side there. This gets past magic numbers. */
function satisfyComparison(bytes: Buffer): Buffer {
  for (let tries = 0; tries < 8; tries++) {
    const place = pick(probes.telling);
    const [wanted, found] = [probes.operands[place], probes.operands[place ^ 1]];
    const size = (wanted | found) >>> 16 ? 4 : (wanted | found) >>> 8 ? 2 : 1;
    const littleEndian = below(4) === 0;
    const pattern = encode(found, size, littleEndian);
    const later = bytes.indexOf(pattern, placeIn(bytes));
    const at = later >= 0 ? later : bytes.indexOf(pattern);
    if (at >= 0 && wanted !== found) return overwrite(bytes, at, encode(wanted, size, littleEndian));
  }
  return bytes;
}

/** Each gets a step, and a step of some other input. */
const BYTE_CHANGES: readonly ((bytes: Buffer, other: Buffer, at: number) => Buffer)[] = [
  (bytes, _, at) => overwrite(bytes, at, Buffer.of(bytes[at] ^ (1 << below(8)))),
  (bytes, _, at) => overwrite(bytes, at, Buffer.of(bytes[at] + below(17) - 8)),
  (bytes, _, at) => overwrite(bytes, at, Buffer.of(below(256))),
  (bytes) => overwrite(bytes, 0, Buffer.of(below(256))),
  (bytes) => writeNumber(bytes, pick(EDGES)),
  // A length field that reaches to about the end.
  (bytes, _, at) => writeNumber(bytes, bytes.length - at + 4 - smallBelow(64), at),
  (bytes, _, at) => replace(bytes, at, 1 + smallBelow(bytes.length)),
  (bytes, _, at) => bytes.subarray(0, at),
  (bytes) => bytes.subarray(0, -1 - smallBelow(bytes.length)),
  (bytes, _, at) => replace(bytes, at, 0, noise(1 + smallBelow(64))),
  (bytes) => Buffer.concat([bytes, noise(1 + smallBelow(4096))]),
  (bytes, _, at) => replace(bytes, at, 0, Buffer.concat(Array(1 + smallBelow(16)).fill(partOf(bytes)))),
  (bytes, other, at) => replace(bytes, at, 0, partOf(other)),
  (bytes, other, at) => overwrite(bytes, at, partOf(other)),
  // The same field of another message, such as its address.
  (bytes, other, at) => overwrite(bytes, at, other.subarray(at, at + 1 + smallBelow(64))),
  (bytes, other, at) => Buffer.concat([bytes.subarray(0, at), other.subarray(placeIn(other))]),
  satisfyComparison,
  satisfyComparison,
];

const STEP_CHANGES: readonly ((steps: Input, other: Input, at: number) => Input)[] = [
  (steps, _, at) => steps.toSpliced(at, Math.min(1 + smallBelow(steps.length), steps.length - 1)),
  (steps, _, at) => steps.toSpliced(at, 0, ...Array(1 + smallBelow(8)).fill(pick(steps))),
  (steps, _, at) => steps.toSpliced(at, 1).toSpliced(below(steps.length), 0, steps[at]),
  (steps, other, at) => steps.toSpliced(at + below(2), 0, pick(other)),
  (steps, other, at) => [...steps.slice(0, at + 1), ...other.slice(below(other.length))],
];

export function mutate(parent: Input, corpus: readonly Input[], target: Target): Input {
  let input = parent;
  for (let changes = 1 + smallBelow(6); changes > 0; changes--) {
    const other = pick(corpus);
    const at = below(input.length);
    if (below(6) === 0) {
      input = pick(STEP_CHANGES)(input, other, at).slice(0, MOST_STEPS);
      continue;
    }
    const changed = pick(BYTE_CHANGES)(input[at], pick(other), placeIn(input[at]));
    const step = Buffer.from(changed.subarray(0, target.longest));
    input = input.with(at, step);
    // Some are left broken, for the code that refuses them.
    if (below(5) > 0) target.repair?.(step, input);
  }
  return input;
}
