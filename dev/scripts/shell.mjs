// The set-up writes only to standard error. Standard output belongs to the command that follows it.
import { spawnSync } from 'node:child_process';

export function say(message) {
  process.stderr.write(`${message}\n`);
}

export function fail(message) {
  say(message);
  process.exit(1);
}

/** Announces a step and runs it. If it fails, the set-up ends. */
export function run(title, [command, ...args]) {
  say(title);
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) fail(`The set-up failed at "${title}": ${error?.message ?? 'see the output above'}.`);
}
