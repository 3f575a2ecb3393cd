import { type CaptureRecord, checkPacketLength, damaged, type Format } from './format.ts';
import { linkOf, toEthernet } from './links.ts';

const BLOCK = { section: 0x0a0d0d0a, interface: 1, oldPacket: 2, simplePacket: 3, packet: 6 } as const;
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const OPTION = { end: 0, packetFlags: 2, resolution: 9, fcsLength: 13, timeOffset: 14 } as const;

/** The type and the length before a block's body, and the length again after it. */
const BLOCK_OVERHEAD = 12;
const MAX_BLOCK_LENGTH = 16 * 1024 * 1024;
const MAX_INTERFACES = 65_536;
const LEAST_LENGTH: Partial<Record<number, number>> = {
  [BLOCK.section]: 28,
  [BLOCK.interface]: 20,
  [BLOCK.oldPacket]: 32,
  [BLOCK.simplePacket]: 16,
  [BLOCK.packet]: 32,
};

interface Interface {
  linkType: number;
  snapLength: number;
  ticksPerSecond: bigint;
  offsetSeconds: number;
  fcsLength: number;
}

function wholeWords(length: number): number {
  return (length + 3) & ~3;
}

class Pcapng implements Format {
  readonly prefixLength = BLOCK_OVERHEAD;
  private littleEndian = true;
  private interfaces: Interface[] = [];
  /** The time of the last packet that had one. A simple packet block takes it over. */
  private seconds = 0;
  private nanoseconds = 0;

  unitLength(view: DataView, at: number): number {
    const type = view.getUint32(at, this.littleEndian);
    if (type === BLOCK.section) {
      this.littleEndian = view.getUint32(at + 8, true) === BYTE_ORDER_MAGIC;
      if (view.getUint32(at + 8, this.littleEndian) !== BYTE_ORDER_MAGIC) {
        throw damaged('a section header has no byte-order mark');
      }
    }
    const length = view.getUint32(at + 4, this.littleEndian);
    if (length > MAX_BLOCK_LENGTH) {
      throw damaged(`a block claims ${length} bytes, and the limit is ${MAX_BLOCK_LENGTH}`);
    }
    if (length % 4 !== 0 || length < (LEAST_LENGTH[type] ?? BLOCK_OVERHEAD)) {
      throw damaged(`a block has the impossible length ${length}`);
    }
    return length;
  }

  read(bytes: Buffer, view: DataView, at: number, length: number): CaptureRecord | undefined {
    const end = at + length - 4;
    if (view.getUint32(end, this.littleEndian) !== length) throw damaged("a block's two lengths differ");
    const type = view.getUint32(at, this.littleEndian);
    const body = at + 8;
    if (type === BLOCK.packet || type === BLOCK.oldPacket) return this.packet(bytes, view, body, end, type);
    if (type === BLOCK.simplePacket) return this.simplePacket(bytes, view, body, end);
    if (type === BLOCK.section) this.startSection(view, body);
    if (type === BLOCK.interface) this.addInterface(view, body, end);
    return undefined;
  }

  private startSection(view: DataView, body: number): void {
    const major = view.getUint16(body + 4, this.littleEndian);
    if (major !== 1) throw damaged(`its pcapng version is ${major}, not 1`);
    this.interfaces = [];
  }

  /** Where the value of an option lies, if the options from `at` to `end` have it at this length. */
  private findOption(
    view: DataView,
    at: number,
    end: number,
    code: number,
    length: number,
  ): number | undefined {
    for (let next = at; next + 4 <= end; ) {
      const found = view.getUint16(next, this.littleEndian);
      const size = view.getUint16(next + 2, this.littleEndian);
      if (found === OPTION.end) break;
      if (next + 4 + size > end) throw damaged('an option runs past the end of its block');
      if (found === code && size === length) return next + 4;
      next += 4 + wholeWords(size);
    }
    return undefined;
  }

  private addInterface(view: DataView, body: number, end: number): void {
    if (this.interfaces.length === MAX_INTERFACES) throw damaged(`it has over ${MAX_INTERFACES} interfaces`);
    const resolutionAt = this.findOption(view, body + 8, end, OPTION.resolution, 1);
    const offsetAt = this.findOption(view, body + 8, end, OPTION.timeOffset, 8);
    const fcsAt = this.findOption(view, body + 8, end, OPTION.fcsLength, 1);
    const resolution = resolutionAt ? view.getUint8(resolutionAt) : 6;
    const fcs = fcsAt ? view.getUint8(fcsAt) : 0;
    this.interfaces.push({
      linkType: view.getUint16(body, this.littleEndian),
      snapLength: view.getUint32(body + 4, this.littleEndian) || Number.POSITIVE_INFINITY,
      ticksPerSecond: (resolution & 0x80 ? 2n : 10n) ** BigInt(resolution & 0x7f),
      offsetSeconds: offsetAt ? Number(view.getBigInt64(offsetAt, this.littleEndian)) : 0,
      // Writers disagree on whether this counts bits or bytes.
      fcsLength: fcs < 8 ? fcs : fcs >> 3,
    });
  }

  private interfaceAt(index: number): Interface {
    const found = this.interfaces[index];
    if (!found) throw damaged(`a packet names interface ${index}, which is not described`);
    return found;
  }

  private packet(bytes: Buffer, view: DataView, body: number, end: number, type: number): CaptureRecord {
    const { littleEndian } = this;
    const index =
      type === BLOCK.packet ? view.getUint32(body, littleEndian) : view.getUint16(body, littleEndian);
    const { linkType, ticksPerSecond, offsetSeconds, fcsLength } = this.interfaceAt(index);
    const high = BigInt(view.getUint32(body + 4, littleEndian));
    const ticks = (high << 32n) | BigInt(view.getUint32(body + 8, littleEndian));
    this.seconds = Number(ticks / ticksPerSecond) + offsetSeconds;
    this.nanoseconds = Number(((ticks % ticksPerSecond) * 1_000_000_000n) / ticksPerSecond);

    const captured = view.getUint32(body + 12, littleEndian);
    const record = this.record(bytes, body + 20, captured, end, view.getUint32(body + 16, littleEndian));
    const flagsAt = this.findOption(view, body + 20 + wholeWords(captured), end, OPTION.packetFlags, 4);
    const ownFcsLength = flagsAt ? (view.getUint32(flagsAt, littleEndian) >> 5) & 15 : 0;
    return toEthernet(record, linkOf(linkType), ownFcsLength || fcsLength);
  }

  private simplePacket(bytes: Buffer, view: DataView, body: number, end: number): CaptureRecord {
    const { linkType, snapLength, fcsLength } = this.interfaceAt(0);
    const originalLength = view.getUint32(body, this.littleEndian);
    const record = this.record(bytes, body + 4, Math.min(originalLength, snapLength), end, originalLength);
    return toEthernet(record, linkOf(linkType), fcsLength);
  }

  private record(
    bytes: Buffer,
    at: number,
    length: number,
    end: number,
    originalLength: number,
  ): CaptureRecord {
    checkPacketLength(length);
    if (at + length > end) throw damaged('a packet runs past the end of its block');
    const { seconds, nanoseconds } = this;
    return { seconds, nanoseconds, frame: bytes.subarray(at, at + length), originalLength };
  }
}

/** The reader for a file that starts with these four bytes, if it is a pcapng. */
export function pcapngFormat(start: DataView): Format | undefined {
  return start.getUint32(0) === BLOCK.section ? new Pcapng() : undefined;
}
