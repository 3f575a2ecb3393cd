// For tests, fuzzing and benchmarks, which have no command's context.
import * as packets from 'maglev-lb/testing';
import type { FiveTuple } from '../inspect/index.ts';
import { buildMarked, type Marking } from './commands/marked.ts';

/** The frames that `maglev trace` would send. */
export function markedFrames(flow: FiveTuple, marking: Marking): Buffer[] {
  return buildMarked(flow, marking, packets);
}
