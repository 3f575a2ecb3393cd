// The last good value of the key, on disk. README.md describes the format.
import { createHash, randomUUID } from 'node:crypto';
import { mkdir, open, readFile, rename, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { z } from 'maglev-lb';
import type { EtcdOptions } from './options.ts';

const VERSION = 1;
const stored = z.object({
  version: z.literal(VERSION),
  key: z.string(),
  revision: z.number(),
  value: z.base64(),
});

export interface Copy {
  readonly revision: number;
  readonly value: Buffer;
}

export function copyPath({ cacheFile, endpoints, key }: EtcdOptions, shard: string | undefined): string {
  if (cacheFile !== undefined) return cacheFile;
  const { STATE_DIRECTORY, XDG_STATE_HOME } = process.env;
  const folder =
    STATE_DIRECTORY?.split(':')[0] || join(XDG_STATE_HOME || join(homedir(), '.local/state'), 'maglev');
  const name = createHash('sha256').update(JSON.stringify([endpoints.toSorted(), key, shard]));
  return join(folder, `etcd-${name.digest('hex').slice(0, 12)}.json`);
}

/** Undefined if there is no file. Throws if there is one that cannot be used. */
export async function readCopy(path: string, key: string): Promise<Copy | undefined> {
  let data: { version?: unknown } | null;
  try {
    data = JSON.parse(await readFile(path, 'utf8'));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error instanceof SyntaxError ? new Error('it is damaged') : error;
  }
  if (Number(data?.version) > VERSION) throw new Error('a later version of maglev wrote it');
  const copy = stored.safeParse(data).data;
  if (!copy) throw new Error('it is damaged');
  if (copy.key !== key) throw new Error(`it is a copy of the key ${JSON.stringify(copy.key)}`);
  return { revision: copy.revision, value: Buffer.from(copy.value, 'base64') };
}

/** After a crash or a power cut, the file holds the old copy or the new one, whole. */
export async function writeCopy(path: string, key: string, { revision, value }: Copy): Promise<void> {
  const data: z.input<typeof stored> = { version: VERSION, key, revision, value: value.toString('base64') };
  const draft = `${path}.${randomUUID()}`;
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  try {
    const file = await open(draft, 'wx', 0o600);
    await file
      .writeFile(`${JSON.stringify(data)}\n`)
      .then(() => file.sync())
      .finally(() => file.close());
    await rename(draft, path);
  } finally {
    await rm(draft, { force: true });
  }
}
