// The bytes of a state file. The README gives the format, which later versions must go on reading.
import { createHash } from 'node:crypto';
import { endianness } from 'node:os';
import { type Address, addressFromBytes, UserError } from 'maglev-lb';
import { LONGEST_TIMEOUT, secondsLeft } from './flow-state.ts';
import { Entry, entryWordsOf } from './flow-table.ts';
import { OUTSIDER } from './tracker.ts';

export const MOST_BYTES = 2 ** 30;
const MOST_BACKENDS = 2 ** 20;
const MAGIC = Buffer.from('MGLVFLOW');
const VERSION = 1;
const BACKEND_BYTES = 20;
const DIGEST_BYTES = 32;
/** What is left for flows beside the longest list of backends. */
export const MOST_FLOW_BYTES = MOST_BYTES - 2 ** 25;

enum Field {
  version = 8,
  backends = 12,
  savedAt = 16,
  ipv4 = 24,
  ipv6 = 28,
  end = 32,
}

export interface SavedFlows {
  /** Milliseconds since 1970. */
  readonly savedAt: number;
  readonly backends: readonly Address[];
  /** Table entries end to end. Their clock reads 0 at `savedAt`, and a backend is an index into the list. */
  readonly ipv4: Int32Array;
  readonly ipv6: Int32Array;
}

function digestOf(file: Buffer): Buffer {
  return createHash('sha256').update(file.subarray(0, -DIGEST_BYTES)).digest();
}

/** Turns words from this machine's order to the file's, or back. */
function reorder(words: Buffer): void {
  if (endianness() === 'LE') words.swap32();
}

export function encodeState({ savedAt, backends, ipv4, ipv6 }: SavedFlows): Buffer {
  let at = Field.end + BACKEND_BYTES * backends.length;
  const file = Buffer.alloc(at + ipv4.byteLength + ipv6.byteLength + DIGEST_BYTES);
  file.set(MAGIC);
  file.writeUInt32BE(VERSION, Field.version);
  file.writeUInt32BE(backends.length, Field.backends);
  file.writeBigUInt64BE(BigInt(savedAt), Field.savedAt);
  file.writeUInt32BE(ipv4.length / entryWordsOf(4), Field.ipv4);
  file.writeUInt32BE(ipv6.length / entryWordsOf(6), Field.ipv6);
  for (const [i, { family, bytes }] of backends.entries()) {
    file.set(bytes, file.writeUInt32BE(family, Field.end + BACKEND_BYTES * i));
  }
  for (const { buffer, byteOffset, byteLength } of [ipv4, ipv6]) {
    file.set(new Uint8Array(buffer, byteOffset, byteLength), at);
    reorder(file.subarray(at, at + byteLength));
    at += byteLength;
  }
  file.set(digestOf(file), at);
  return file;
}

function damaged(how: string): UserError {
  return new UserError(`it is damaged: ${how}`);
}

function readBackend(file: Buffer, at: number): Address {
  const family = file.readUInt32BE(at);
  if (family !== 4 && family !== 6) throw damaged('a backend is neither IPv4 nor IPv6');
  return addressFromBytes(file.subarray(at + 4, at + (family === 4 ? 8 : 20)));
}

function readFlows(bytes: Buffer, family: 4 | 6, backends: number): Int32Array {
  const words = new Int32Array(bytes.length / 4);
  const copy = Buffer.from(words.buffer);
  copy.set(bytes);
  reorder(copy);
  for (let entry = 0; entry < words.length; entry += entryWordsOf(family)) {
    const left = secondsLeft(words[entry + Entry.stamp], 0);
    if (left < 0 || left > LONGEST_TIMEOUT) throw damaged('a flow has an impossible lifetime');
    if ((words[entry + Entry.backend] & ~OUTSIDER) >= backends) throw damaged('a flow has no backend');
  }
  return words;
}

/** Takes any bytes. Throws a `UserError`, and nothing else, unless they are a whole state file. */
export function decodeState(bytes: Uint8Array): SavedFlows {
  const file = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  if (!file.subarray(0, MAGIC.length).equals(MAGIC)) throw new UserError('it is not a state file');
  if (file.length < Field.end + DIGEST_BYTES) throw damaged('it is cut short');
  const version = file.readUInt32BE(Field.version);
  if (version !== VERSION)
    throw new UserError(`its format is version ${version}, and this release reads version ${VERSION}`);

  const count = file.readUInt32BE(Field.backends);
  const ipv4At = Field.end + BACKEND_BYTES * count;
  const ipv6At = ipv4At + 4 * entryWordsOf(4) * file.readUInt32BE(Field.ipv4);
  const digestAt = ipv6At + 4 * entryWordsOf(6) * file.readUInt32BE(Field.ipv6);
  if (file.length !== digestAt + DIGEST_BYTES)
    throw damaged(`it has ${file.length} bytes, and should have ${digestAt + DIGEST_BYTES}`);
  if (!digestOf(file).equals(file.subarray(digestAt))) throw damaged('its checksum is wrong');
  if (count > MOST_BACKENDS) throw damaged('it has too many backends');
  return {
    savedAt: Number(file.readBigUInt64BE(Field.savedAt)),
    backends: Array.from({ length: count }, (_, i) => readBackend(file, Field.end + BACKEND_BYTES * i)),
    ipv4: readFlows(file.subarray(ipv4At, ipv6At), 4, count),
    ipv6: readFlows(file.subarray(ipv6At, digestAt), 6, count),
  };
}
