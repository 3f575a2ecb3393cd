// Runs the built `maglev` command on files in a scratch folder.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { onTestFinished, vi } from 'vitest';
import { PcapWriter, readCapture } from '../../../platform/capture/index.ts';
import { commandPath } from '../../../platform/package-root.ts';
import { writeSettled } from './settled-file.ts';

/** A folder that goes when the test ends. Contents are text, an array of frames for a pcap, or JSON. */
export function scratch(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'maglev-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const path = (name) => join(folder, name);
  const write = (name, content) => {
    if (!Array.isArray(content))
      return writeSettled(path(name), typeof content === 'string' ? content : JSON.stringify(content));
    const writer = new PcapWriter(path(name));
    for (const [i, frame] of content.entries()) writer.write(frame, 1000, i);
    writer.close();
  };
  for (const [name, content] of Object.entries(files)) write(name, content);
  const maglev = (args, env = {}) =>
    new Promise((resolve) => {
      const options = { cwd: folder, env: { ...process.env, ...env }, maxBuffer: 2 ** 28 };
      execFile(process.execPath, [commandPath, ...args], options, (error, stdout, stderr) =>
        resolve({ status: error?.code ?? 0, stdout, stderr }),
      );
    });
  return { folder, path, write, maglev };
}

export async function recordsIn(path) {
  const records = [];
  for await (const some of await readCapture(path)) records.push(...some);
  return records;
}

/** Starts `maglev run`, on this machine or on a test host, and waits until it forwards. */
export async function startRun(args, host?, { flags = [], cwd = undefined } = {}) {
  const command = [process.execPath, ...flags, commandPath, 'run', ...args];
  const stdio = ['ignore', 'ignore', 'pipe'];
  const child = host ? host.spawn(command, { stdio }) : spawn(command[0], command.slice(1), { stdio, cwd });
  const closed = once(child, 'close');
  onTestFinished(() => void child.kill('SIGKILL'));
  const log = [];
  createInterface(child.stderr).on('line', (line) =>
    log.push(line.startsWith('{') ? JSON.parse(line) : { msg: line }),
  );
  const logged = (pattern, count = 1) =>
    vi.waitFor(
      () => {
        const found = log.filter(({ msg }) => pattern.test(msg))[count - 1];
        if (!found)
          throw new Error(`no ${pattern} in:\n${log.map((entry) => JSON.stringify(entry)).join('\n')}`);
        return found;
      },
      { timeout: 90_000, interval: 10 },
    );
  const ended = async () => ({ status: (await closed)[0], ...(await logged(/^stopped$/)) });
  await logged(/^forwarding$/);
  return { child, log, logged, ended, stop: () => child.kill('SIGTERM') && ended() };
}
