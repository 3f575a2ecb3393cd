export { sameFile } from './files.ts';
export type { CaptureRecord } from './format.ts';
export { type Capture, readCapture } from './reader.ts';
export { PcapWriter } from './writer.ts';
