// Runs each probe once, with the health plugin's checks.
import type { Check } from '../checks.ts';
import { type Outcome, Run } from '../run.ts';
import type { Probe, Unprobed } from './plan.ts';

export interface Result {
  readonly vip: string;
  readonly address: string | undefined;
  readonly protocol: string;
  readonly port: number | undefined;
  /** The type of the check. */
  readonly probe?: string;
  readonly status: 'up' | 'down' | 'skipped';
  /** From the first packet to the whole answer. */
  readonly milliseconds?: number;
  readonly reason?: string;
}

/** Few enough that probes hardly wait for each other on this thread, which would count as latency. */
const AT_ONCE = 32;

function attempt({ address, port, check }: Probe, timeout: number): Promise<Outcome> {
  return new Promise((resolve) => {
    const target = { key: '', check: check as Check, backend: address, port, vip: undefined };
    const timer = setTimeout(() => run.end({ passed: false, reason: `no answer in ${timeout} ms` }), timeout);
    const run = new Run(target, undefined, (outcome) => {
      clearTimeout(timer);
      resolve(outcome);
    });
    run.start();
  });
}

async function resultOf(planned: Probe | Unprobed, timeout: number): Promise<Result> {
  const { vip, protocol, port } = planned;
  const service = { vip, address: planned.address?.text, protocol, port };
  if ('why' in planned) return { ...service, status: 'skipped', reason: planned.why };
  const start = performance.now();
  const { passed, reason } = await attempt(planned, timeout);
  const probe = planned.check.type.name;
  if (passed)
    return { ...service, probe, status: 'up', milliseconds: Number((performance.now() - start).toFixed(3)) };
  return { ...service, probe, status: passed === false ? 'down' : 'skipped', reason };
}

export async function runRound(plan: readonly (Probe | Unprobed)[], timeout: number): Promise<Result[]> {
  const results: Result[] = [];
  const queue = plan.entries();
  const work = async (): Promise<void> => {
    for (const [i, planned] of queue) results[i] = await resultOf(planned, timeout);
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  return results;
}
