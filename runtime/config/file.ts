// Reads a file as people save it.
import { constants } from 'node:fs';
import { access, stat } from 'node:fs/promises';
import { grouped, limits } from '../../core/config/limits.ts';
import { fileError } from './problems.ts';
import { readWhenStill } from './still-file.ts';

export const PAST_SIZE_LIMIT = `past the limit of ${limits.configBytes / 2 ** 20} MiB`;

export function checkSize(bytes: number, file: string): void {
  if (bytes > limits.configBytes) throw fileError(file, `is ${PAST_SIZE_LIMIT}`);
}

export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf('\n'); at >= 0 && at < offset; at = text.indexOf('\n', at + 1)) line++;
  return line;
}

/** With no byte-order mark, UTF-16 shows in the zero half of the first character, which is ASCII. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || (first === 0 && second !== 0) ? 'utf-16be' : 'utf-8';
}

/** Decoders and parsers spend some 40 bytes on each line end and each escape, however short it is. */
function checkBreaks(text: string, file: string): void {
  const breaks = /\r\n?|\n|\\|''/g;
  for (let count = 1; breaks.test(text); count++) {
    if (count > limits.breaks)
      throw fileError(file, `is past the limit of ${grouped(limits.breaks)} lines and escapes`);
  }
}

/** Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with a line feed. */
export function decodeText(bytes: Uint8Array, file: string): string {
  const encoding = encodingOf(bytes);
  const advice = 'is not UTF-8 or UTF-16 text. Save it as UTF-8';
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const lossy = new TextDecoder(encoding).decode(bytes);
    throw fileError(file, advice, lineAt(lossy, lossy.indexOf('\ufffd')));
  }
  if (text.slice(0, 4).includes('\0')) throw fileError(file, advice);
  checkBreaks(text, file);
  return text.replace(/\r\n?/g, '\n');
}

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: 'no such file. Check the path',
  ENOTDIR: 'no such file. Check the path',
  EACCES: 'permission denied. Let this user read the file',
  EISDIR: 'is a folder. Name a plain file',
};

/** Why a file could not be read. */
export function reasonOf(error: NodeJS.ErrnoException): string {
  return REASONS[error.code ?? ''] ?? error.message;
}

/** Throws unless the path is a regular file, readable and within the size limit. */
export async function checkFile(path: string, file: string): Promise<void> {
  const status = await access(path, constants.R_OK)
    .then(() => stat(path))
    .catch((error: NodeJS.ErrnoException) => {
      throw fileError(file, reasonOf(error));
    });
  if (!status.isFile()) {
    throw fileError(
      file,
      `is ${status.isDirectory() ? 'a folder' : 'not a regular file'}. Name a plain file`,
    );
  }
  checkSize(status.size, file);
}

/** The bytes of a file that passes `checkFile`, once nobody is writing it. */
export async function readBytes(path: string, file: string): Promise<Buffer> {
  await checkFile(path, file);
  const bytes = await readWhenStill(path, file).catch((error: NodeJS.ErrnoException) => {
    throw error.code === undefined ? error : fileError(file, reasonOf(error));
  });
  checkSize(bytes.length, file);
  return bytes;
}

export async function readText(path: string, file: string): Promise<string> {
  return decodeText(await readBytes(path, file), file);
}
