// The entry point of the thread that `parseAside` starts.
import { parentPort, workerData } from 'node:worker_threads';
import { ConfigError } from './problems.ts';
import { type Parsed, parseConfigText } from './text.ts';

function parse(): Parsed {
  try {
    return { data: parseConfigText(...(workerData as Parameters<typeof parseConfigText>)) };
  } catch (error) {
    if (error instanceof ConfigError) return { file: error.file, problems: error.problems };
    throw error;
  }
}

parentPort?.postMessage(parse());
