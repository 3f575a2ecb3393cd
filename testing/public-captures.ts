import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../platform/package-root.ts';

/** Public captures of ordinary traffic. They lie beside the repository, and may be absent. */
export const publicCapturesFolder: string = join(packageRoot, '..', 'shared', 'captures');

/** Their file names. Tests report a skip where there are none. */
export const publicCaptures: readonly string[] = existsSync(publicCapturesFolder)
  ? readdirSync(publicCapturesFolder).filter((name) => /\.pcap(ng)?$/.test(name))
  : [];
