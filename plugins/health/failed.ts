// Tells the packet threads which backends have failed, for flows that a plugin placed outside their VIP.
import { type Address, type Build, defineKey } from '../../core/index.ts';

/** By backend id: 1 if it fails a check, and serves in no pool that a plugin has asked for. */
export const failedBackends = defineKey<Int32Array>('health.failed');

export async function publishFailed(build: Build, down: ReadonlyMap<string, Address>): Promise<void> {
  if (down.size === 0) return;
  const failed = new Map(down);
  for (const { members } of build.pools.values()) {
    for (const { address } of members) failed.delete(address.text);
    await build.pace();
  }
  const ids = [...failed.values()].filter((one) => build.hasBackend(one)).map((one) => build.backendId(one));
  const marks = build.allocate(ids.reduce((most, id) => Math.max(most, id), 0) + 1);
  for (const id of ids) marks[id] = 1;
  build.set(failedBackends, marks);
}
