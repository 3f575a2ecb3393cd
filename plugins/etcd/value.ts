// The key's value: JSON or YAML, which may be gzipped to fit in etcd's 1.5 MiB.
import { gzipSync } from 'node:zlib';

const LARGEST_PLAIN = 2 ** 20;

export function pack(text: string): Buffer {
  return Buffer.byteLength(text) > LARGEST_PLAIN ? gzipSync(text) : Buffer.from(text);
}
