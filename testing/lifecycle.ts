import type { PluginDefinition } from '../core/plugin.ts';
import { choices } from '../platform/wording.ts';
import type { Control } from '../runtime/control/control.ts';

/** Fires the hooks of a balancer's start and end, in the order that `maglev run` does. */
export class Lifecycle {
  private phase: 'new' | 'started' | 'ended' = 'new';
  private drained: Promise<void> | undefined;

  /** `networked` are the plugins that a test must not start, as they would talk to real peers. */
  constructor(
    private readonly control: Control,
    private readonly networked: readonly PluginDefinition[],
  ) {}

  get isRunning(): boolean {
    return this.phase === 'started';
  }

  async start(): Promise<void> {
    const { control } = this;
    if (this.phase !== 'new') throw new Error('a rig starts only once. Create another');
    const names = control.config.plugins
      .filter(({ definition }) => this.networked.includes(definition))
      .map(({ definition }) => definition.name);
    if (names.length > 0)
      throw new Error(
        `a rig has no network, so it cannot start ${choices(names)}. Add ${JSON.stringify(names)} to disable`,
      );
    this.phase = 'started';
    control.setForwarding(true);
    await control.hooks.start.promise();
    await control.settled();
  }

  async drain(): Promise<void> {
    if (!this.isRunning) throw new Error('only a running rig can drain. Call "await rig.start()" first');
    this.drained ??= this.control.hooks.drain.promise();
    await this.drained;
  }

  /** A rig that never started fires no hook. */
  async end(stopThreads: () => void): Promise<void> {
    if (this.isRunning) await this.drain();
    const wasRunning = this.isRunning;
    this.phase = 'ended';
    this.control.setForwarding(false, 'the balancer is stopping');
    stopThreads();
    if (wasRunning) await this.control.hooks.stop.promise();
  }
}
