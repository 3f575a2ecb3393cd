// What the programs that pass or fail have in common.

import { createNetwork, type Network } from '../../../lab/namespace.ts';
import { UserError } from '../../../platform/errors.ts';
import { DRIVERS, type Driver } from './stand.ts';

export const MEGABYTE = 2 ** 20;

export function numberFrom(least: number, flag: string, text: string): number {
  if (Number(text) >= least && Number.isFinite(Number(text))) return Number(text);
  throw new UserError(`${flag} must be a number of at least ${least}`);
}

export function chooseDrivers(text: string | undefined): Driver[] {
  const chosen = DRIVERS.filter((driver) => text === undefined || driver === text);
  if (chosen.length === 0) throw new UserError(`--driver must be ${DRIVERS.join(' or ')}`);
  return chosen;
}

/** Runs a trial that gives its faults, closes the networks that it made, and exits 1 if there was a fault. */
export async function judge(trial: (network: () => Promise<Network>) => Promise<string[]>): Promise<never> {
  const networks: Network[] = [];
  const faults = await trial(async () => networks[networks.push(await createNetwork()) - 1]).catch(
    (error) => [error instanceof UserError ? error.message : error.stack],
  );
  for (const fault of faults) console.error(`FAILED: ${fault}`);
  await Promise.all(networks.map((network) => network.close()));
  process.exit(faults.length > 0 ? 1 : 0);
}
