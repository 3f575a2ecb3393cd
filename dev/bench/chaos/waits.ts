// The run waits for conditions, never for a time.
import { setTimeout } from 'node:timers/promises';
import type { LabBalancer } from '../../../lab/balancer.ts';
import { messageOf } from '../../../platform/errors.ts';

const PATIENCE = 90_000;

/** Waits until `trouble` finds none. Past all patience, it throws the last that it found. */
export async function untilNo(trouble: () => unknown): Promise<void> {
  for (const end = performance.now() + PATIENCE; ; await setTimeout(60)) {
    const found = await Promise.resolve().then(trouble).catch(messageOf);
    if (!found) return;
    if (performance.now() > end) throw new Error(`After ${PATIENCE / 1000} s, ${found}`);
  }
}

export function untilLogged({ host, logs }: LabBalancer, pattern: RegExp, from = 0): Promise<void> {
  return untilNo(
    () => !logs.slice(from).some(({ msg }) => pattern.test(msg)) && `${host.name} has not logged ${pattern}`,
  );
}
