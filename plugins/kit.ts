// The entry point `maglev-lb/testing`: the test kit, with the built-in plugins.
import type { ConfigInput } from '../runtime/config/define.ts';
import { type BuiltIns, createRigWith, type Rig } from '../testing/rig.ts';
import { catalogue } from './built-in.ts';

export * from '../testing/public.ts';

const builtIns: BuiltIns = {
  catalogue,
  startOffline: ['admin', 'quic', 'steering'],
  connectToAdmin: async (find, token) => (await import('./admin/in-memory.ts')).connectInMemory(find, token),
};

/**
 * Starts a rig, with a packet thread for each entry of the config's `cpus`.
 *
 * The rig calls the very functions that it is given, so `control` and every thread's `forward` share their
 * variables. In `maglev run` they do not, since each thread runs the config afresh. A plugin that passes data
 * through a variable therefore works here and fails there. `maglev check` and `maglev replay` do as `run` does.
 */
export function createRig(config: ConfigInput, options: { shard?: string } = {}): Promise<Rig> {
  return createRigWith(builtIns, config, options);
}
