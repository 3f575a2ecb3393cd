import { readdirSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { Command } from 'commander';
import { UserError } from '../platform/errors.ts';

function testsUnder(folder: string): string[] {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    if (entry.name === 'node_modules' || entry.name.startsWith('.')) return [];
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return testsUnder(path);
    return /\.test\.[cm]?[jt]s$/.test(entry.name) ? [path] : [];
  });
}

async function runTests(given: readonly string[]): Promise<void> {
  const files = given.length > 0 ? given : testsUnder('.').sort();
  if (files.length === 0) {
    throw new UserError(`No *.test.ts under ${process.cwd()}. "maglev init --plugin NAME" writes one`);
  }
  const { checkFile, readText } = await import('../runtime/config/file.ts');
  const { runScripts } = await import('../runtime/config/script.ts');
  const { modules } = await import('../plugins/host.ts');
  const scripts = [];
  for (const file of files) {
    await checkFile(resolve(file), file);
    scripts.push({ file, path: await realpath(file), text: await readText(file, file) });
  }
  // node:test reports, and sets the exit status, when the process ends.
  await runScripts(scripts, modules);
}

export const testCommand: Command = new Command('test')
  .summary("run a plugin's tests")
  .description(
    'Run tests that use node:test. They are bundled as a config is, so they may be TypeScript and need no node_modules. Exits 1 if one fails.',
  )
  .argument('[files...]', 'test files (default: every *.test.ts and *.test.js under the working directory)')
  .action(runTests);
