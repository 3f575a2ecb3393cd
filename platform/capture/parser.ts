import { CaptureFault, type CaptureRecord, type Format } from './format.ts';
import { pcapFormat } from './pcap.ts';
import { pcapngFormat } from './pcapng.ts';

const MAGIC_LENGTH = 4;
const NOT_A_CAPTURE = 'is not a pcap or pcapng capture';

/** By the bytes that their files start with. */
const OTHER_COMPRESSORS = {
  '28b52ffd': 'zstd',
  fd377a58: 'xz',
  '425a68': 'bzip2',
  '04224d18': 'lz4',
  '504b0304': 'zip',
};

function detectFormat(bytes: Buffer, view: DataView): Format {
  const format = pcapFormat(view) ?? pcapngFormat(view);
  if (format) return format;
  const start = bytes.toString('hex', 0, MAGIC_LENGTH);
  const compressor = Object.entries(OTHER_COMPRESSORS).find(([magic]) => start.startsWith(magic));
  if (compressor) throw new CaptureFault(`is compressed with ${compressor[1]}. Unpack it first`);
  throw new CaptureFault(`${NOT_A_CAPTURE}. Save one with "tcpdump -w FILE"`);
}

/** Finds the packets in a capture's bytes, however they are cut into chunks. */
export class CaptureParser {
  /** How many packets it has found. */
  packets = 0;
  private format: Format | undefined;
  /** The bytes of an unfinished unit. They are joined only once there are `needed` of them. */
  private pending: Buffer[] = [];
  private pendingLength = 0;
  private needed = MAGIC_LENGTH;

  /** Adds the packets that a chunk completes to `records`. On a fault it throws, and those before it stay. */
  push(chunk: Buffer, records: CaptureRecord[]): void {
    this.pending.push(chunk);
    this.pendingLength += chunk.length;
    if (this.pendingLength < this.needed) return;

    const bytes = this.pending.length === 1 ? chunk : Buffer.concat(this.pending);
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.format ??= detectFormat(bytes, view);
    const { format } = this;
    let at = 0;
    for (;;) {
      const left = bytes.length - at;
      this.needed = left < format.prefixLength ? format.prefixLength : format.unitLength(view, at);
      if (left < this.needed) break;
      const record = format.read(bytes, view, at, this.needed);
      at += this.needed;
      if (!record) continue;
      records.push(record);
      this.packets++;
    }
    this.pending = at < bytes.length ? [bytes.subarray(at)] : [];
    this.pendingLength = bytes.length - at;
  }

  /** Throws unless the bytes so far make a whole capture. */
  end(): void {
    if (!this.format) throw new CaptureFault(this.pendingLength === 0 ? 'is empty' : NOT_A_CAPTURE);
    if (this.pendingLength > 0) throw new CaptureFault('is cut off: it ends inside a packet or a header');
  }
}
