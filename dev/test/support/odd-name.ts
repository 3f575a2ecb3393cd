// A name that would steer a terminal, and a config in which everything bears it.
import { expect } from 'vitest';
import { scratch } from './command.ts';
import { A, V } from './scenario.ts';

/** An escape sequence, a line break, a C1 control, a change of direction, and an invisible tag beyond 16 bits. */
export const name = 'a\x1b[2J\nforged\u009b\u202e\u{e0041}z';
const shown = String.raw`a\u001b[2J\nforged\u009b\u202e\udb40\udc41z`;
export const config = {
  pools: { [name]: { backends: [{ name, address: A }] } },
  vips: { [name]: { address: V, port: 80, pools: [name], tableSize: 53 } },
  shards: { [name]: { vips: [name] } },
};

/** Runs a command among the files. It must show the name, and only in its escaped form. */
export async function expectEscaped(files, args) {
  const { stdout, stderr } = await scratch(files).maglev(args);
  expect(stdout + stderr).toContain(shown);
  expect((stdout + stderr).replaceAll(/\n(?!forged)/g, '')).not.toMatch(/[\p{Cc}\p{Cf}]/u);
  if (args.includes('--json')) expect(JSON.stringify(JSON.parse(stdout))).toContain(JSON.stringify(name));
}
