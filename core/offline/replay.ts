import type { Capture, CaptureRecord, PcapWriter } from '../../capture/index.ts';
import type { Control } from '../control/control.ts';
import { BURST } from '../forward/exchange.ts';
import { TICK_MILLISECONDS } from '../forward/forwarder.ts';
import { Simulation } from './simulation.ts';

/** Runs captured packets through the pipeline, on the capture's own time. */
export class Replay {
  private readonly simulation: Simulation<CaptureRecord>;
  private writer: PcapWriter | undefined;
  private first: CaptureRecord | undefined;
  /** A packet that a plugin makes takes the time of the last one written or received. */
  private latest: CaptureRecord | undefined;

  constructor(private readonly control: Control) {
    this.simulation = new Simulation<CaptureRecord>(control, (frame, origin) => {
      this.latest = origin ?? this.latest;
      const { seconds, nanoseconds } = this.latest as CaptureRecord;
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
        for (let at = 0; at < records.length; ) at = this.runBatch(records, at);
        await this.control.settled();
        packets += records.length;
        onProgress(packets);
      }
    } finally {
      this.simulation.stop();
    }
  }

  /** Runs the packets from `start` that came within one tick. Returns where the next batch starts. */
  private runBatch(records: readonly CaptureRecord[], start: number): number {
    const { simulation } = this;
    this.latest = records[start];
    // Time never runs backwards for the pipeline, though it may in a merged capture.
    const time = Math.max(simulation.time, this.timeOf(records[start]));
    let end = start + 1;
    while (
      end < records.length &&
      end - start < BURST &&
      this.timeOf(records[end]) < time + TICK_MILLISECONDS
    )
      end++;
    simulation.time = time;
    simulation.receive(records.slice(start, end));
    return end;
  }

  private timeOf(record: CaptureRecord): number {
    this.first ??= record;
    return Math.floor(
      1000 * (record.seconds - this.first.seconds) + (record.nanoseconds - this.first.nanoseconds) / 1e6,
    );
  }
}
