import { closeSync, openSync, writeSync } from 'node:fs';
import { fileError } from './files.ts';
import { MAX_PACKET_LENGTH } from './format.ts';
import { LINK_ETHERNET } from './links.ts';
import { FILE_HEADER, MAGIC_NANOSECONDS, RECORD_HEADER } from './pcap.ts';

const BUFFER_LENGTH = 1024 * 1024;

/** Writes an Ethernet pcap with nanosecond times. A bad path or a failed write is a `UserError`. */
export class PcapWriter {
  private descriptor: number | undefined;
  private readonly buffer = Buffer.alloc(BUFFER_LENGTH);
  private readonly view = new DataView(this.buffer.buffer);
  private used = FILE_HEADER;

  /** Creates the file, or empties it. */
  constructor(private readonly path: string) {
    try {
      this.descriptor = openSync(path, 'w');
    } catch (error) {
      throw fileError('write', path, error);
    }
    this.view.setUint32(0, MAGIC_NANOSECONDS, true);
    this.view.setUint16(4, 2, true);
    this.view.setUint16(6, 4, true);
    this.view.setUint32(16, MAX_PACKET_LENGTH, true);
    this.view.setUint32(20, LINK_ETHERNET, true);
  }

  /** Copies the frame, so its memory may be reused at once. */
  write(frame: Uint8Array, seconds = 0, nanoseconds = 0, originalLength: number = frame.length): void {
    if (this.descriptor === undefined) throw new Error(`${this.path} is closed`);
    const kept = frame.length > MAX_PACKET_LENGTH ? frame.subarray(0, MAX_PACKET_LENGTH) : frame;
    if (this.used + RECORD_HEADER + kept.length > BUFFER_LENGTH) this.flush();
    const { view, used } = this;
    view.setUint32(used, Math.min(Math.max(seconds, 0), 0xffff_ffff), true);
    view.setUint32(used + 4, nanoseconds, true);
    view.setUint32(used + 8, kept.length, true);
    view.setUint32(used + 12, originalLength, true);
    this.buffer.set(kept, used + RECORD_HEADER);
    this.used += RECORD_HEADER + kept.length;
  }

  /** Writes out what is buffered. A failure closes the file. */
  flush(): void {
    const { descriptor, used } = this;
    if (descriptor === undefined) return;
    try {
      for (let at = 0; at < used; ) at += writeSync(descriptor, this.buffer, at, used - at);
      this.used = 0;
    } catch (error) {
      this.release();
      throw fileError('write', this.path, error);
    }
  }

  /** Flushes and closes. It does nothing the second time, or after a failure. */
  close(): void {
    this.flush();
    this.release();
  }

  private release(): void {
    const { descriptor } = this;
    this.descriptor = undefined;
    try {
      if (descriptor !== undefined) closeSync(descriptor);
    } catch (error) {
      throw fileError('write', this.path, error);
    }
  }
}
