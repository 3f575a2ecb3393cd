import type { Capture, CaptureRecord, PcapWriter } from '../../platform/capture/index.ts';
import type { Control } from '../control/control.ts';
import { Simulation } from './simulation.ts';

/**
 * Runs captured packets through the pipeline, on the capture's own time. Each is a batch by itself. That is how
 * the cause of a new packet is known, and why the result does not depend on the pieces in which a pipe is read.
 */
export class Replay {
  private readonly simulation: Simulation<CaptureRecord>;
  private writer: PcapWriter | undefined;
  private first: CaptureRecord | undefined;
  /** The packet that is being run. What a plugin makes meanwhile takes its time. */
  private current: CaptureRecord | undefined;

  constructor(private readonly control: Control) {
    this.simulation = new Simulation<CaptureRecord>(control, (frame, origin) => {
      const { seconds, nanoseconds } = origin ?? (this.current as CaptureRecord);
      this.writer?.write(frame, seconds, nanoseconds);
    });
  }

  start(): Promise<void> {
    return this.simulation.start();
  }

  /** If the capture is damaged, the packets before the fault go through, and then it throws. */
  async run(capture: Capture, writer: PcapWriter, onProgress: (packets: number) => void): Promise<void> {
    this.writer = writer;
    let packets = 0;
    try {
      for await (const records of capture) {
        for (const record of records) {
          this.receive(record);
          // What a plugin's `control` half does about a message holds from the very next packet.
          if (this.simulation.hasMail) await this.control.settled();
        }
        await this.control.settled();
        packets += records.length;
        onProgress(packets);
      }
    } finally {
      this.simulation.stop();
    }
  }

  private receive(record: CaptureRecord): void {
    const { simulation } = this;
    this.current = record;
    // Time never runs backwards for the pipeline, though it may in a merged capture.
    simulation.time = Math.max(simulation.time, this.timeOf(record));
    simulation.receive([record]);
  }

  private timeOf(record: CaptureRecord): number {
    this.first ??= record;
    return Math.floor(
      1000 * (record.seconds - this.first.seconds) + (record.nanoseconds - this.first.nanoseconds) / 1e6,
    );
  }
}
