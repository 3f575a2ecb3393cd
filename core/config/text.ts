import { checkSize, decodeText } from './file.ts';
import { parseJson } from './json.ts';
import { fileError } from './problems.ts';
import { parseYaml } from './yaml.ts';

export type ConfigFormat = 'json' | 'yaml';

export function checkNotEmpty(text: string, file: string): void {
  if (!/\S/.test(text)) throw fileError(file, 'is empty. A config needs pools and vips');
}

/** Reads JSON or YAML as plain data: it opens no file and runs no code. Messages call it `file`. */
export function parseConfigText(input: string | Uint8Array, format: ConfigFormat, file = 'config'): unknown {
  checkSize(Buffer.byteLength(input), file);
  const text = decodeText(typeof input === 'string' ? Buffer.from(input) : input, file);
  checkNotEmpty(text, file);
  return format === 'json' ? parseJson(text, file) : parseYaml(text, file);
}
