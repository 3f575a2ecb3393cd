import { utimesSync, writeFileSync } from 'node:fs';

/** Longer than a balancer ever waits for more of a file. */
const AGE_SECONDS = 2;

/** Writes a file and dates it back. A config that looks new is read only after 0.2 to 1 s of stillness. */
export function writeSettled(path: string, content: string | Uint8Array): void {
  writeFileSync(path, content);
  const then = Date.now() / 1000 - AGE_SECONDS;
  utimesSync(path, then, then);
}
