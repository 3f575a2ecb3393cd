// Tells the packet threads which backends have failed, for flows that a plugin placed outside their VIP.
import { type Build, defineKey } from 'maglev-lb';
import { HealthVerdict } from './judgement.ts';
import type { Decisions } from './planner.ts';

/**
 * By backend id: 1 if it has failed. The pools that plugins have asked for decide that. A backend that is in
 * none of them has failed if it passes the checks of no VIP.
 */
export const failedBackends = defineKey<Int32Array>('health.failed');

export async function publishFailed(build: Build, { down, vips, pools }: Decisions): Promise<void> {
  if (down.size === 0) return;
  const failed = new Map(down);
  const asked = [...pools.values()];
  const seen = new Set<unknown>();
  // A backend that passes one VIP's checks is alive, whatever another VIP's checks say of another port.
  for (const { judgement, coverage } of vips.values()) {
    if (!coverage || seen.has(judgement)) continue;
    seen.add(judgement);
    for (const { address } of judgement.healthy) {
      const { text } = address;
      if (!failed.has(text) || coverage[judgement.indexOf(text) as number].length === 0) continue;
      if (!asked.some((pool) => pool.verdictOn(text) === HealthVerdict.down)) failed.delete(text);
    }
    await build.pace();
  }
  for (const { members } of build.pools.values()) {
    for (const { address } of members) failed.delete(address.text);
    await build.pace();
  }
  const ids = [...failed.values()].filter((one) => build.hasBackend(one)).map((one) => build.backendId(one));
  const marks = build.allocate(ids.reduce((most, id) => Math.max(most, id), 0) + 1);
  for (const id of ids) marks[id] = 1;
  build.set(failedBackends, marks);
}
