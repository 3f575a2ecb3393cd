export interface CaptureRecord {
  /** Since 1970. */
  seconds: number;
  nanoseconds: number;
  /** An Ethernet frame without its check sequence, whatever the capture's link was. */
  frame: Buffer;
  /** The frame's length on the wire. It exceeds `frame.length` where the capture kept only the start. */
  originalLength: number;
}

/** A file format, as a run of units: headers, records or blocks. */
export interface Format {
  /** How many bytes of the next unit tell its length. No unit is shorter. */
  readonly prefixLength: number;
  unitLength(view: DataView, at: number): number;
  /** Reads a whole unit, and returns its packet if it has one. `bytes` and `view` cover the same memory. */
  read(bytes: Buffer, view: DataView, at: number, length: number): CaptureRecord | undefined;
}

/** The longest packet that tcpdump and Wireshark read. */
export const MAX_PACKET_LENGTH = 262_144;

/** What is wrong with a capture, as the end of a sentence that starts with the file's name. */
export class CaptureFault extends Error {}

export function damaged(reason: string): CaptureFault {
  return new CaptureFault(`is damaged: ${reason}`);
}

export function checkPacketLength(length: number): void {
  if (length > MAX_PACKET_LENGTH) {
    throw damaged(`a packet claims ${length} bytes, and the limit is ${MAX_PACKET_LENGTH}`);
  }
}
