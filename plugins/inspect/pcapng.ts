// The blocks of a pcapng stream with one Ethernet interface, in little-endian order.

export enum Block {
  section = 0x0a0d0d0a,
  interface = 1,
  statistics = 5,
  packet = 6,
}
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const LINK_ETHERNET = 1;
const COMMENT = 1;
/** The length of an option is 16 bits. */
const LONGEST_COMMENT = 8192;
/** In a statistics block: after the type, the length, the interface, the time, and the option's code. */
const COMMENT_LENGTH_AT = 22;

function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  for (const [i, value] of values.entries()) bytes.writeUInt32LE(value >>> 0, 4 * i);
  return bytes;
}

function padded(bytes: Uint8Array): Buffer {
  return Buffer.concat([bytes], (bytes.length + 3) & ~3);
}

function block(type: Block, ...parts: Buffer[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 12);
  return Buffer.concat([words(type, length), ...parts, words(length)]);
}

/** A comment, and the end of the options. */
function commentOption(text: string): Buffer {
  const bytes = Buffer.from(text.slice(0, LONGEST_COMMENT));
  return Buffer.concat([words(COMMENT | (bytes.length << 16)), padded(bytes), words(0)]);
}

/** The interface's number, and the time in microseconds. */
function stamp(milliseconds: number): Buffer {
  const microseconds = 1000 * milliseconds;
  return words(0, Math.floor(microseconds / 2 ** 32), microseconds % 2 ** 32);
}

export function openingBlocks(snapLength: number): Buffer {
  // Version 1.0, and a section whose length is not known.
  const section = block(Block.section, words(BYTE_ORDER_MAGIC, 1, -1, -1));
  return Buffer.concat([section, block(Block.interface, words(LINK_ETHERNET, snapLength))]);
}

export function packetBlock(milliseconds: number, kept: Uint8Array, length: number, comment: string): Buffer {
  return block(
    Block.packet,
    stamp(milliseconds),
    words(kept.length, length),
    padded(kept),
    commentOption(comment),
  );
}

export function closingBlock(milliseconds: number, comment: string): Buffer {
  return block(Block.statistics, stamp(milliseconds), commentOption(comment));
}

/** The comment of a block that `closingBlock` made. */
export function closingComment(bytes: Buffer): string {
  const start = COMMENT_LENGTH_AT + 2;
  return bytes.toString('utf8', start, start + bytes.readUInt16LE(COMMENT_LENGTH_AT));
}
