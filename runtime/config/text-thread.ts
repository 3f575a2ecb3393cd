// The entry point of the thread that `parseAside` starts.
import { parentPort, workerData } from 'node:worker_threads';
import { ConfigError } from './problems.ts';
import { type Parsed, parseText } from './text.ts';

function parse(): Parsed {
  try {
    return parseText(...(workerData as Parameters<typeof parseText>));
  } catch (error) {
    if (error instanceof ConfigError) return { file: error.file, problems: error.problems };
    throw error;
  }
}

parentPort?.postMessage(parse());
