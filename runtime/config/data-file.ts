import { extname } from 'node:path';
import { readText } from './file.ts';
import { fileError } from './problems.ts';
import { parseConfigText } from './text.ts';

/** Reads JSON or YAML as a config's is read. `advice` follows the error for a file that is empty. */
export async function readDataFile(file: string, advice: string): Promise<unknown> {
  const text = await readText(file, file);
  const extension = extname(file).toLowerCase();
  if (!['.json', '.yaml', '.yml'].includes(extension)) {
    throw fileError(file, 'cannot tell the format. End the name with .json, .yaml or .yml');
  }
  if (text.trim() === '') throw fileError(file, `is empty. ${advice}`);
  return parseConfigText(text, extension === '.json' ? 'json' : 'yaml', file);
}
