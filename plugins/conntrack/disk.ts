import { randomBytes } from 'node:crypto';
import { open, readFile, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { UserError } from 'maglev-lb';

/** Undefined if there is nothing at the path. A pipe or a device is never read, and never replaced. */
async function sizeOf(path: string): Promise<number | undefined> {
  const found = await stat(path).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'ENOENT') throw error;
  });
  if (found && !found.isFile()) throw new UserError('it is not a regular file');
  return found?.size;
}

export async function readIfPresent(path: string, mostBytes: number): Promise<Buffer | undefined> {
  const size = await sizeOf(path);
  if (size === undefined) return undefined;
  if (size > mostBytes) throw new UserError(`it is past the limit of ${mostBytes} bytes`);
  return readFile(path);
}

/** Whatever fails, and even if the power does, the path has all of the old bytes or all of the new. */
export async function replaceFile(path: string, bytes: Uint8Array): Promise<void> {
  const target = (await sizeOf(path)) === undefined ? path : await realpath(path);
  const temporary = `${target}.${randomBytes(4).toString('hex')}.tmp`;
  const file = await open(temporary, 'wx', 0o600);
  try {
    await file.writeFile(bytes);
    await file.sync();
    await rename(temporary, target);
  } finally {
    await file.close();
    await rm(temporary, { force: true });
  }
  const folder = await open(dirname(target));
  await folder.sync().finally(() => folder.close());
}
