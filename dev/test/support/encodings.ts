/** The ways in which editors save text, other than plain UTF-8. */
export const ENCODINGS = [
  ['a byte-order mark', (text) => `\ufeff${text}`],
  ['UTF-16LE', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['UTF-16BE', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
  ['UTF-16 and no mark', (text) => Buffer.from(text, 'utf16le')],
];
