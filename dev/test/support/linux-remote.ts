import { buildSync } from 'esbuild';
import { exitStatus, type Host } from '../../../lab/namespace.ts';
import { packageRoot } from '../../../platform/package-root.ts';

const agent = buildSync({
  entryPoints: [`${packageRoot}/dev/test/support/linux-agent.ts`],
  bundle: true,
  format: 'esm',
  platform: 'node',
  packages: 'external',
  minifyWhitespace: true,
  write: false,
}).outputFiles[0].text;

/** Goes before a command to run it with no capabilities. */
export const UNPRIVILEGED = ['setpriv', '--bounding-set=-all', '--inh-caps=-all'];

/**
 * Starts a process on a host, and returns a way to call functions there. A function travels as text, so it
 * sees only its arguments: the scope of linux-agent.ts, then the given ones as JSON.
 */
export function remote(host: Host, wrapper: string[] = []) {
  const child = host.spawn([...wrapper, process.execPath, '--input-type=module', '-e', agent], {
    cwd: packageRoot,
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
  });
  const pending = [];
  child.on('message', ({ id, value, error }) => {
    if (error) pending[id].reject(Object.assign(new Error(), error));
    else pending[id].resolve(value);
  });
  child.on('exit', () => {
    for (const { reject } of pending) reject(new Error('The remote process ended'));
  });
  const call = (action, ...args) =>
    new Promise((resolve, reject) => {
      child.send({ id: pending.push({ resolve, reject }) - 1, source: String(action), args });
    });
  const kill = async () => {
    child.kill('SIGKILL');
    await exitStatus(child);
  };
  return Object.assign(call, { kill });
}

export type Remote = ReturnType<typeof remote>;
