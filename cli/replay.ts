import { Command } from 'commander';
import type { CounterReading } from '../core/control/api.ts';
import type { Capture } from '../platform/capture/index.ts';
import { columns, plural } from '../platform/columns.ts';
import { UserError } from '../platform/errors.ts';
import { print } from '../platform/output.ts';
import type { Totals } from '../runtime/control/threads.ts';
import { configArgument, jsonOption, shardOption } from './options.ts';

interface ReplayOptions {
  readonly in: string;
  readonly out: string;
  readonly shard?: string;
  readonly json?: boolean;
}

const PROGRESS_MILLISECONDS = 100;
const CLEAR_LINE = '\r\x1b[K';

function progressOf(capture: Capture): (packets: number) => void {
  let shownAt = -PROGRESS_MILLISECONDS;
  return (packets) => {
    if (!process.stderr.isTTY || performance.now() - shownAt < PROGRESS_MILLISECONDS) return;
    shownAt = performance.now();
    const share = capture.size ? `${Math.floor((100 * capture.bytesRead) / capture.size)}%, ` : '';
    process.stderr.write(`${CLEAR_LINE}Replaying: ${share}${plural(packets, 'packet')}`);
  };
}

/** The plugins' counters and gauges that are not 0, summed over the threads. */
function pluginCountersIn(readings: readonly CounterReading[]): object[] {
  return readings
    .filter(({ plugin, kind }) => plugin !== 'core' && kind !== 'drop')
    .map(({ plugin, name, labels, values }) => ({
      plugin,
      name,
      labels,
      value: values.reduce((a, b) => a + b),
    }))
    .filter(({ value }) => value !== 0);
}

function summaryOf(
  { counters, dropped }: Totals,
  readings: readonly CounterReading[],
  json: boolean | undefined,
): string {
  const { received, emitted, sent } = counters;
  if (json)
    return `${JSON.stringify({ received, emitted, sent, dropped, counters: pluginCountersIn(readings) })}\n`;
  const drops = Object.entries(dropped).map(([reason, count]) => [`dropped: ${reason}`, `${count}`]);
  return columns([['received', `${received}`], ['emitted', `${emitted}`], ['sent', `${sent}`], ...drops]);
}

async function replay(path: string | undefined, options: ReplayOptions): Promise<void> {
  const { PcapWriter, readCapture, sameFile } = await import('../platform/capture/index.ts');
  const { totalsOf } = await import('../runtime/control/threads.ts');
  const { Replay } = await import('../runtime/offline/replay.ts');
  const { prepareOffline, readSource, resolveSource } = await import('../plugins/load.ts');

  const source = await readSource(path);
  for (const [what, input] of [
    ['--in', options.in],
    ['the config', source.path],
  ]) {
    if (sameFile(input, options.out))
      throw new UserError(`--out is the same file as ${what}. Choose another path`);
  }
  const control = prepareOffline(() => resolveSource(source, options.shard));
  const pipeline = new Replay(control);
  await pipeline.start();
  const capture = await readCapture(options.in);
  const writer = new PcapWriter(options.out);
  try {
    await pipeline.run(capture, writer, progressOf(capture));
  } finally {
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
    writer.close();
    const readings = control.threads.counters();
    print(summaryOf(totalsOf(readings), readings, options.json));
  }
}

export const replayCommand: Command = new Command('replay')
  .summary('run a capture through the pipeline')
  .description(
    'Run a capture through the pipeline, and write the frames that would leave. Every backend counts as healthy, and time comes from the capture. It needs no root, DPDK or network.',
  )
  .addArgument(configArgument())
  .addOption(shardOption())
  .requiredOption('--in <file>', 'a pcap or pcapng file, gzipped or not; - for standard input')
  .requiredOption('--out <file>', 'the Ethernet pcap to write')
  .addOption(jsonOption())
  .action(replay);
