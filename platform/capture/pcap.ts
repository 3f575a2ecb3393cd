import { type CaptureRecord, checkPacketLength, damaged, type Format } from './format.ts';
import { type Link, linkOf, toEthernet } from './links.ts';

const MAGIC_MICROSECONDS = 0xa1b2c3d4;
export const MAGIC_NANOSECONDS = 0xa1b23c4d;
export const FILE_HEADER = 24;
export const RECORD_HEADER = 16;

/** In the link field: the top four bits hold the length of the check sequence, in 16-bit words. */
const FCS_PRESENT = 0x0400_0000;

class Pcap implements Format {
  prefixLength = FILE_HEADER;
  private link: Link | undefined;
  private fcsLength = 0;

  constructor(
    private readonly littleEndian: boolean,
    private readonly nanosecondsPerTick: number,
  ) {}

  unitLength(view: DataView, at: number): number {
    if (!this.link) return FILE_HEADER;
    const captured = view.getUint32(at + 8, this.littleEndian);
    checkPacketLength(captured);
    // A crash can leave zeros at the end, and a few megabytes of gzip can hold gigabytes of them.
    if (captured === 0 && view.getBigUint64(at) === 0n && view.getUint32(at + 12) === 0)
      throw damaged('it has only zeros where a packet should start');
    return RECORD_HEADER + captured;
  }

  read(bytes: Buffer, view: DataView, at: number, length: number): CaptureRecord | undefined {
    const { link, littleEndian } = this;
    if (!link) {
      this.readFileHeader(view, at);
      return undefined;
    }
    const fraction = view.getUint32(at + 4, littleEndian) * this.nanosecondsPerTick;
    const record = {
      // Some writers let the fraction reach a whole second.
      seconds: view.getUint32(at, littleEndian) + Math.floor(fraction / 1e9),
      nanoseconds: fraction % 1e9,
      frame: bytes.subarray(at + RECORD_HEADER, at + length),
      originalLength: view.getUint32(at + 12, littleEndian),
    };
    return toEthernet(record, link, this.fcsLength);
  }

  private readFileHeader(view: DataView, at: number): void {
    const major = view.getUint16(at + 4, this.littleEndian);
    if (major !== 2) throw damaged(`its pcap version is ${major}, not 2`);
    const field = view.getUint32(at + 20, this.littleEndian);
    this.link = linkOf(field & 0xffff);
    this.fcsLength = field & FCS_PRESENT ? 2 * (field >>> 28) : 0;
    this.prefixLength = RECORD_HEADER;
  }
}

/** The reader for a file that starts with these four bytes, if it is a pcap. */
export function pcapFormat(start: DataView): Format | undefined {
  for (const littleEndian of [true, false]) {
    const magic = start.getUint32(0, littleEndian);
    if (magic === MAGIC_MICROSECONDS) return new Pcap(littleEndian, 1000);
    if (magic === MAGIC_NANOSECONDS) return new Pcap(littleEndian, 1);
  }
  return undefined;
}
