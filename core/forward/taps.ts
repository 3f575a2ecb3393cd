import { SyncHook } from 'tapable';
import { UserError } from '../../platform/errors.ts';
import { hookTable } from '../hook-table.ts';
import type { Batch, Clock, Generation, Hook, PipelineHooks } from './api.ts';
import type { TapInfo } from './messages.ts';

export type HookName = keyof PipelineHooks;
export const PACKET_HOOKS: readonly HookName[] = ['rx', 'classify', 'select', 'encap', 'tx'];

/** Puts the forwarder's own work around a tap. `number` counts from 1 in `Taps.registered`. */
export type Guard = <Argument>(
  tap: TapInfo,
  number: number,
  fn: (argument: Argument) => void,
) => (argument: Argument) => void;

/** The hooks of one packet thread. It vets each tap, since tapable takes almost anything. */
export class Taps {
  readonly hooks = Object.freeze({
    rx: new SyncHook<[Batch]>(['batch']),
    classify: new SyncHook<[Batch]>(['batch']),
    select: new SyncHook<[Batch]>(['batch']),
    encap: new SyncHook<[Batch]>(['batch']),
    tx: new SyncHook<[Batch]>(['batch']),
    generation: new SyncHook<[Generation]>(['generation']),
    tick: new SyncHook<[Clock]>(['clock']),
  });
  readonly registered: TapInfo[] = [];
  private open = true;

  constructor(private readonly guard: Guard) {}

  /** The hooks as one plugin sees them. */
  for(plugin: string): PipelineHooks {
    const known = Object.keys(this.hooks) as HookName[];
    const hooks = Object.fromEntries(known.map((name) => [name, this.hookFor(plugin, name)]));
    return hookTable(hooks) as unknown as PipelineHooks;
  }

  close(): void {
    this.open = false;
  }

  /** Refuses a declaration that comes after start. */
  checkOpen(what: string): void {
    if (!this.open) throw new UserError(`${what} comes too late. Declare it while forward() runs`);
  }

  private hookFor(plugin: string, hook: HookName): Hook<unknown> {
    const notAsync = (): never => {
      throw new UserError(
        `its ${hook} tap is async. Packet taps must be synchronous: do slow work in control()`,
      );
    };
    const tap: Hook<unknown>['tap'] = (options, fn) => {
      const { name, stage = 0, ...rest } = typeof options === 'string' ? { name: options } : options;
      this.checkOpen(`a ${hook} tap`);
      if (typeof name !== 'string' || name === '' || typeof fn !== 'function' || !Number.isFinite(stage)) {
        throw new UserError(`call hooks.${hook}.tap with a name, or { name, stage }, and a function`);
      }
      if ('before' in rest)
        throw new UserError(`its ${hook} tap has "before". Order taps with "stage" alone`);
      if (fn.constructor.name !== 'Function') notAsync();
      if (this.registered.some((other) => other.hook === hook && other.name === name)) {
        throw new UserError(`the ${hook} hook has a tap named "${name}" already. Choose another name`);
      }
      const info: TapInfo = { plugin, hook, name, stage };
      const guarded = this.guard(info, this.registered.push(info), fn);
      (this.hooks[hook] as SyncHook<[unknown]>).tap({ name, stage }, guarded);
    };
    return { tap, tapAsync: notAsync, tapPromise: notAsync } as Hook<unknown>;
  }
}
