// The key's value: JSON or YAML, which may be gzipped to fit in etcd's 1.5 MiB.
import { promisify } from 'node:util';
import { gunzip, gzipSync } from 'node:zlib';
import { MAX_CONFIG_BYTES } from '../../core/index.ts';

const LARGEST_PLAIN = 2 ** 20;

export function pack(text: string): Buffer {
  return Buffer.byteLength(text) > LARGEST_PLAIN ? gzipSync(text) : Buffer.from(text);
}

/** What will not unpack stays as it is, and is then refused as a config like any other bad value. */
export async function unpack(value: Buffer): Promise<Buffer> {
  if (value[0] !== 0x1f || value[1] !== 0x8b) return value;
  return promisify(gunzip)(value, { maxOutputLength: MAX_CONFIG_BYTES }).catch(() => value);
}
