// What every benchmark needs around its measurements.
import { mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { InvalidArgumentError, Option } from 'commander';
import { UserError } from '../../platform/errors.ts';
import { system } from '../../platform/linux/system.ts';
import type { Cpus } from './rig.ts';

/** A folder that goes when the process ends, also by a signal. */
export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'maglev-bench-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => process.exit(128 + constants.signals[signal]));
  }
  return folder;
}

export function chooseCpus(text?: string): Cpus {
  const allowed = system().getAffinity();
  const chosen = text?.split(',').map(Number) ?? allowed.slice(0, 2);
  if (new Set(chosen).size !== 2 || !chosen.every((cpu) => allowed.includes(cpu))) {
    throw new UserError(`The benchmark needs two different CPUs, and may use: ${allowed.join(', ')}`);
  }
  return { generator: chosen[0], forwarder: chosen[1] };
}

/** An option that takes a number in a range, and a whole one if `least` is whole. */
export function numeric(flags: string, help: string, least: number, most: number): Option {
  const whole = Number.isInteger(least);
  return new Option(flags, help).argParser((text) => {
    const value = Number(text);
    if (value >= least && value <= most && (!whole || Number.isInteger(value))) return value;
    throw new InvalidArgumentError(`Give a ${whole ? 'whole ' : ''}number from ${least} to ${most}.`);
  });
}
