// Runs a build on the first release's files, alone on a host of its own.
import { once } from 'node:events';
import { cpSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { createNetwork } from '../../../lab/namespace.ts';
import { packageRoot } from '../../../platform/package-root.ts';

export const RELEASE = join(packageRoot, 'dev/test', 'release');

export function until<Value>(check: () => Value | Promise<Value>): Promise<Value> {
  return vi.waitFor(check, { timeout: 90_000, interval: 100 });
}

/** The commands run in a copy of the folder `files`, which is their state folder too. `root` is a built checkout. */
export async function startSite(files = RELEASE, root = packageRoot) {
  const folder = mkdtempSync(join(tmpdir(), 'maglev-release-'));
  cpSync(files, folder, { recursive: true, preserveTimestamps: true });
  const network = await createNetwork();
  onTestFinished(() => network.close().then(() => rmSync(folder, { recursive: true })));
  const [host] = await network.addHosts('lb');
  const options = { cwd: folder, env: { STATE_DIRECTORY: folder } };
  const command = join(root, 'dist', 'maglev.js');
  const path = (name: string) => join(folder, name);

  return {
    host,
    path,
    read: (name: string) => readFileSync(path(name), 'utf8'),
    maglev: (...args: string[]) => host.exec([process.execPath, command, ...args], options),
    get: (route: string) => host.exec(['curl', '-sSf', `http://127.0.0.1:9464${route}`]),
    /** Starts `maglev run`. With `now`, its wall clock stands at that time. */
    async run(config: string, now?: number) {
      const clock = now === undefined ? [] : [`--import=data:text/javascript,Date.now=()=>${now}`];
      const child = host.spawn([process.execPath, ...clock, command, 'run', config], options);
      const closed = once(child, 'close');
      let log = '';
      child.stderr.setEncoding('utf8').on('data', (text) => {
        log += text;
      });
      await vi.waitUntil(() => log.includes('"msg":"forwarding"') || child.stderr.closed, {
        timeout: 90_000,
      });
      if (child.stderr.closed) throw new Error(log);
      return { log: () => log, stop: () => child.kill('SIGTERM') && closed };
    },
  };
}

export type Site = Awaited<ReturnType<typeof startSite>>;
