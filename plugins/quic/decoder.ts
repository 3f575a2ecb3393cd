// Reads the server ID out of a connection ID, as draft-ietf-quic-load-balancers-21 lays it out.
import { decrypt, decryptionSchedule, encrypt, encryptionSchedule } from './aes.ts';
import { loadWords, type ServerId } from './server-table.ts';

/** What the servers and the balancers have agreed for one config ID. */
export interface Encoding {
  readonly id: number;
  readonly serverIdLength: number;
  readonly nonceLength: number;
  readonly key?: Uint8Array | undefined;
}

const BLOCK_BYTES = 16;

enum Method {
  plaintext = 0,
  singlePass = 1,
  fourPass = 2,
}

/** Four words in which the bits from `from` up to `to` are set, counting from the top. */
function maskOf(from: number, to: number): Int32Array {
  const mask = new Int32Array(4);
  for (let bit = from; bit < to; bit++) mask[bit >> 5] |= 1 << (31 - (bit & 31));
  return mask;
}

export class Decoder {
  /** The bytes that follow the first octet of a connection ID: the server ID and the nonce. */
  readonly length: number;
  private readonly serverIdLength: number;
  private readonly method: Method;
  private readonly schedule: Int32Array;
  private readonly serverIdMask: Int32Array;
  /** The bytes in each half. With an odd length the halves share the middle byte, four bits each. */
  private readonly half: number;
  private readonly leftMask: Int32Array;
  private readonly rightMask: Int32Array;
  private readonly right = new Int32Array(4);
  private readonly block = new Int32Array(4);

  constructor({ serverIdLength, nonceLength, key }: Encoding) {
    const length = serverIdLength + nonceLength;
    this.length = length;
    this.serverIdLength = serverIdLength;
    this.method = !key ? Method.plaintext : length === BLOCK_BYTES ? Method.singlePass : Method.fourPass;
    const expand = this.method === Method.singlePass ? decryptionSchedule : encryptionSchedule;
    this.schedule = key ? expand(key) : new Int32Array(0);
    this.serverIdMask = maskOf(0, 8 * serverIdLength);
    this.half = Math.ceil(length / 2);
    this.leftMask = maskOf(0, 4 * length);
    this.rightMask = maskOf(4 * (length % 2), 8 * this.half);
  }

  /** Sets `id` from the `length` bytes at `at`. */
  decode(bytes: Uint8Array, at: number, id: ServerId): void {
    if (this.method === Method.plaintext) {
      loadWords(id, bytes, at, this.serverIdLength);
    } else if (this.method === Method.singlePass) {
      loadWords(id, bytes, at, BLOCK_BYTES);
      decrypt(this.schedule, id);
    } else {
      this.undoFourPasses(bytes, at, id);
    }
    for (let w = 0; w < 4; w++) id[w] &= this.serverIdMask[w];
    id[3] |= this.serverIdLength;
  }

  /** Leaves the start of the plaintext in `left`, as far as the server ID goes. */
  private undoFourPasses(bytes: Uint8Array, at: number, left: Int32Array): void {
    const { right, half, leftMask, rightMask } = this;
    const rightStart = this.length - half;
    loadWords(left, bytes, at, half);
    loadWords(right, bytes, at + rightStart, half);
    right[0] &= rightMask[0];
    this.pass(4, right, left, leftMask);
    this.pass(3, left, right, rightMask);
    this.pass(2, right, left, leftMask);
    if (this.serverIdLength <= rightStart) return;

    this.pass(1, left, right, rightMask);
    for (let to = rightStart, from = 0; to < this.serverIdLength; to++, from++) {
      const byte = (right[from >> 2] >>> (24 - 8 * (from & 3))) & 0xff;
      left[to >> 2] |= byte << (24 - 8 * (to & 3));
    }
  }

  /** One Feistel round. A half is at most 10 bytes, so the last word is free for the length and the pass. */
  private pass(number: number, source: Int32Array, target: Int32Array, mask: Int32Array): void {
    const { block } = this;
    for (let w = 0; w < 3; w++) block[w] = source[w];
    block[3] = (this.length << 8) | number;
    encrypt(this.schedule, block);
    for (let w = 0; w < 3; w++) target[w] = (target[w] ^ block[w]) & mask[w];
  }
}
