import { promisify } from 'node:util';
import { AsyncSeriesHook, type FullTap, SyncHook } from 'tapable';
import type { ControllerHooks } from '../../core/control/api.ts';
import { Draft } from '../../core/control/draft.ts';
import { hookTable } from '../../core/hook-table.ts';
import { pluginAuthor, runAs } from '../../core/user-code.ts';
import { pluginFault, UserError } from '../../platform/errors.ts';
import type { Log } from '../../platform/log.ts';
import { withMembersChecked } from './serving.ts';

/** These tell of what happens whatever a tap does. One that fails is logged, and the others still hear. */
const NOTICES = ['commit', 'forwarding', 'drain', 'stop'];
/** Longer than the largest build, or the saving of the largest state file. */
const PATIENCE_SECONDS = 60;

/** The controller's hooks. What a tap throws is blamed on the plugin that `owner` named when it was added. */
export function createControllerHooks(
  owner: () => string,
  log: Log,
  onStuck?: (message: string) => void,
): ControllerHooks {
  const hooks: ControllerHooks = {
    check: new SyncHook(['config', 'report']),
    plan: new AsyncSeriesHook(['plan']),
    build: new AsyncSeriesHook(['build']),
    commit: new AsyncSeriesHook(['build']),
    start: new AsyncSeriesHook([]),
    forwarding: new SyncHook(['forwarding']),
    drain: new AsyncSeriesHook([]),
    stop: new AsyncSeriesHook([]),
  };
  for (const [name, hook] of Object.entries(hooks) as [string, SyncHook<unknown[]>][]) {
    const isSync = name === 'check' || name === 'forwarding';
    const register = (tap: FullTap): FullTap => {
      if ('before' in tap) throw new UserError(`its ${name} tap has "before". Order taps with "stage" alone`);
      if (isSync && tap.fn.constructor.name === 'AsyncFunction') {
        throw new UserError(`its ${name} tap is async, and that hook does not wait. Make it synchronous`);
      }
      const plugin = owner();
      const guarded = guard(attributed(tap, name, plugin, isSync), isSync, (error) => {
        if (!NOTICES.includes(name)) throw pluginFault(plugin, error);
        log.error(pluginFault(plugin, error).message);
      });
      // A drain is meant to take time, and a second signal ends it.
      return isSync || name === 'drain' ? guarded : timed(guarded, name, plugin, log, onStuck);
    };
    hook.intercept({ register });
  }
  return hookTable(hooks);
}

/** Runs a tap in its plugin's name. */
function attributed(tap: FullTap, hook: string, plugin: string, isSync: boolean): FullTap {
  const own = tap.type === 'async' ? promisify(tap.fn) : tap.fn;
  if (isSync) return { ...tap, fn: (...args: unknown[]) => runAs(pluginAuthor(plugin), () => own(...args)) };
  const fn = async (...args: unknown[]): Promise<void> => {
    const [draft] = args;
    const author = pluginAuthor(plugin);
    const run = (): unknown => runAs(author, () => own(...args));
    if (!(draft instanceof Draft)) return void (await run());
    draft.plugin = plugin;
    author.holdsGeneration = true;
    try {
      await (hook === 'plan' ? withMembersChecked(draft, plugin, run) : run());
    } finally {
      author.holdsGeneration = false;
    }
  };
  return { ...tap, fn };
}

function guard(tap: FullTap, isSync: boolean, fail: (error: unknown) => void): FullTap {
  const call = (...args: unknown[]): unknown => {
    try {
      return tap.fn(...args);
    } catch (error) {
      return fail(error);
    }
  };
  if (isSync) return { ...tap, fn: call };
  // An async function is awaited even if it was added with `tap`, where tapable would let it run loose.
  return {
    ...tap,
    type: 'promise',
    fn: async (...args: unknown[]) => Promise.resolve(call(...args)).catch(fail),
  };
}

/** Names a tap that hangs. Only a stop goes on without it: any other might yet write to memory that is reused. */
function timed(
  tap: FullTap,
  hook: string,
  plugin: string,
  log: Log,
  onStuck?: (message: string) => void,
): FullTap {
  const fn = (...args: unknown[]): Promise<unknown> =>
    new Promise((resolve, reject) => {
      const isStop = hook === 'stop';
      const timer = setTimeout(() => {
        const outcome = isStop ? 'The stop goes on without it' : 'All that comes after it waits';
        const message = `plugin "${plugin}" has been in its ${hook} tap for ${PATIENCE_SECONDS} s`;
        log.error(`${message}. ${outcome}`);
        if (args[0] instanceof Draft) onStuck?.(message);
        if (isStop) resolve(undefined);
      }, 1000 * PATIENCE_SECONDS);
      if (!isStop) timer.unref();
      (tap.fn(...args) as Promise<unknown>).finally(() => clearTimeout(timer)).then(resolve, reject);
    });
  return { ...tap, fn };
}
