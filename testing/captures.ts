import { type CaptureRecord, readCapture as openCapture, PcapWriter } from '../platform/capture/index.ts';

/** Every packet of a pcap or pcapng file, gzipped or not, as an Ethernet frame with its time. */
export async function readCapture(path: string): Promise<CaptureRecord[]> {
  const pieces: CaptureRecord[][] = [];
  for await (const records of await openCapture(path)) pieces.push(records);
  return pieces.flat();
}

type Written = Partial<Omit<CaptureRecord, 'frame'>> & { readonly frame: Uint8Array };

/** Writes an Ethernet pcap file. A frame that is given without a time has the time 0. */
export function writeCapture(path: string, packets: readonly (Uint8Array | Written)[]): void {
  const writer = new PcapWriter(path);
  try {
    for (const packet of packets) {
      const record: Written = packet instanceof Uint8Array ? { frame: packet } : packet;
      writer.write(record.frame, record.seconds, record.nanoseconds, record.originalLength);
    }
  } finally {
    writer.close();
  }
}
