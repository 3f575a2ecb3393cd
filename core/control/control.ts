import { totalmem } from 'node:os';
import type { Config, Problem } from '../config/model.ts';
import { Report } from '../config/problems.ts';
import type { Resolved } from '../config/resolve.ts';
import { messageOf, pluginFault, UserError } from '../errors.ts';
import { ID_MASK, VIP_ID_LIMIT } from '../forward/generation.ts';
import type { PluginSetup } from '../forward/messages.ts';
import type { Key } from '../key.ts';
import { type Log, logTo } from '../log.ts';
import type { Plugin } from '../plugin.ts';
import type { Controller, ControllerHooks } from './api.ts';
import { Draft } from './draft.ts';
import { buildGeneration, destinationsOf, identityOf } from './generation-builder.ts';
import { createControllerHooks } from './hooks.ts';
import { Ids } from './ids.ts';
import { checkSources, type Link } from './link.ts';
import { checkFitsLink, checkReloadable } from './restart.ts';
import { type Placement, SharedMemory, showBytes } from './shared-memory.ts';
import { Threads } from './threads.ts';

export interface ControlOptions {
  readonly log: Log;
  /** Set by `maglev run` alone. */
  readonly placement?: Placement;
  readonly live?: boolean;
}

/** The paper's controller: runs each plugin's `control` half, and makes generations one after another. */
export class Control {
  readonly hooks: ControllerHooks;
  readonly threads: Threads;
  readonly services = new Map<string, unknown>();
  readonly memory: SharedMemory;
  /** What each plugin's `forward` half needs. */
  readonly setups: readonly PluginSetup[];
  config: Config;
  /** The threads that have a port queue. */
  queues: number;
  forwarding = false;
  serving: Draft | undefined;

  private readonly vipIds: Ids;
  private readonly backendIds: Ids;
  private readonly paths = new WeakMap<Config, Resolved['pluginPaths']>();
  private installing: string | undefined;
  private link: Link | undefined;
  private drafts = 0;
  private queue: Promise<unknown> = Promise.resolve();
  private rebuildIsQueued = false;
  private closed = false;
  private warnedOfMemory = false;

  constructor(
    resolved: Pick<Resolved, 'config' | 'pluginPaths'>,
    private readonly options: ControlOptions,
  ) {
    this.config = resolved.config;
    this.paths.set(resolved.config, resolved.pluginPaths);
    this.threads = new Threads(this.config.cpus?.length ?? 1, options.log);
    this.queues = this.threads.count;
    this.memory = new SharedMemory(options.placement);
    this.vipIds = new Ids('VIPs', VIP_ID_LIMIT, (id) => this.threads.clearTraffic('vip', id));
    this.backendIds = new Ids('backends', ID_MASK + 1, (id) => this.threads.clearTraffic('backend', id));
    this.hooks = createControllerHooks(() => this.whileInstalling('a tap'), options.log);
    this.setups = this.config.plugins.map((plugin) => this.install(plugin));
    this.installing = undefined;
  }

  /** Adds what the plugins find wrong with a config. */
  check(config: Config, report: Report): void {
    this.hooks.check.call(config, report);
  }

  /** Gives the packet threads their first generation. */
  async start(link: Link): Promise<void> {
    const report = new Report();
    checkSources(this.config, link, report);
    report.throwErrors(this.config.file);
    this.link = link;
    await this.enqueue(() => this.advance(this.config));
  }

  /** Commits a new config on every thread, or throws and leaves the old one serving. Returns warnings. */
  reconfigure(resolved: Resolved): Promise<Problem[]> {
    const { config } = resolved;
    this.paths.set(config, resolved.pluginPaths);
    return this.enqueue(async () => {
      if (this.closed) throw new UserError('the balancer is stopping');
      const report = new Report();
      checkReloadable(this.config, resolved, report);
      if (this.options.live) checkFitsLink(this.config, config, this.link as Link, report);
      checkSources(config, this.link as Link, report);
      if (report.errors.length === 0) this.check(config, report);
      report.throwErrors(config.file);
      await this.advance(config);
      return [...resolved.warnings, ...report.warnings];
    });
  }

  readonly rebuild = (): void => {
    if (!this.link || this.rebuildIsQueued || this.closed) return;
    this.rebuildIsQueued = true;
    this.enqueue(async () => {
      this.rebuildIsQueued = false;
      if (this.serving && !this.closed) await this.advance(this.config);
    }).catch((error) => this.options.log.error(`the last generation goes on serving: ${messageOf(error)}`));
  };

  /** Resolves when no generation is being made or waits to be. */
  async settled(): Promise<void> {
    for (let seen: unknown; seen !== this.queue; await seen) seen = this.queue;
  }

  provide<Value>(key: Key<Value>, service: Value): void {
    this.services.set(key.name, service);
  }

  /** Makes no more generations. */
  close(): void {
    this.closed = true;
  }

  setForwarding(forwarding: boolean): void {
    if (forwarding === this.forwarding) return;
    this.forwarding = forwarding;
    this.hooks.forwarding.call(forwarding);
  }

  private enqueue<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.queue.then(work);
    this.queue = result.catch(() => {});
    return result;
  }

  private async advance(config: Config): Promise<void> {
    const { memory, vipIds, backendIds } = this;
    const link = this.link as Link;
    const draft = new Draft(++this.drafts, config, { link, memory, vipIds, backendIds });
    try {
      await this.hooks.plan.promise(draft);
      await link.prepare(config, await destinationsOf(draft));
      await this.hooks.build.promise(draft);
      const generation = await buildGeneration(draft);
      await link.receive?.(config, draft.claims);
      await this.threads.switchTo(generation);
    } catch (error) {
      draft.retire();
      // The link has been told of the config that failed.
      if (config !== this.config) this.rebuild();
      throw error;
    }
    this.serving?.retire();
    this.serving = draft;
    this.config = config;
    vipIds.keepOnly(new Set(config.vips.map(({ name }) => name)));
    backendIds.keepOnly(draft.destinations);
    if (this.options.live) this.warnOfShortMemory();
    await this.hooks.commit.promise(draft);
  }

  /** Tables take memory as they fill, so the kernel would end the process long after a good start. */
  private warnOfShortMemory(): void {
    const available = Math.min(totalmem(), process.constrainedMemory() || Infinity);
    if (this.warnedOfMemory || this.memory.bytes <= available) return;
    this.warnedOfMemory = true;
    const [wanted, most] = [this.memory.bytes, available].map(showBytes);
    this.options.log.warn(
      `the tables take ${wanted} when full, and this process may use ${most}. Make them smaller`,
    );
  }

  private whileInstalling(what: string): string {
    if (this.installing === undefined)
      throw new UserError(`${what} comes too late. Do this while control() runs`);
    return this.installing;
  }

  private install({ definition, options }: Plugin): PluginSetup {
    const { name } = definition;
    this.installing = name;
    try {
      const shared = definition.control?.(this.controllerFor(name), options);
      if (shared instanceof Promise) {
        shared.catch(() => {});
        throw new UserError('control() is async. Make it synchronous, and await things in hooks.start');
      }
      return { name, options, shared };
    } catch (error) {
      throw pluginFault(name, error);
    }
  }

  private controllerFor(plugin: string): Controller {
    const control = this;
    const { threads, services, options } = this;
    return {
      hooks: this.hooks,
      log: logTo((level, message, fields) => options.log[level](message, { plugin, ...fields })),
      get config() {
        return control.config;
      },
      get generation() {
        return control.serving;
      },
      get forwarding() {
        return control.forwarding;
      },
      live: options.live ?? false,
      threads: threads.count,
      optionsIn: (config) => config.plugins.find(({ definition }) => definition.name === plugin)?.options,
      pathIn: (config) => this.paths.get(config)?.get(plugin) ?? ['plugins'],
      rebuild: this.rebuild,
      allocate: (length) => this.memory.allocate(length),
      limitQueues: (count) => {
        this.whileInstalling('limitQueues');
        this.queues = Math.max(1, Math.min(this.queues, count));
      },
      provide: (key, service) => this.provide(key, service),
      find: <Value>(key: { name: string }) => services.get(key.name) as Value | undefined,
      send: (message) => threads.broadcast({ type: 'plugin', plugin, message }),
      onMessage: (listener) => threads.listen(plugin, listener),
      addressOf: (identity) => {
        const destination = this.serving?.destinationsById[identity & ID_MASK];
        return destination && identityOf(destination) === identity ? destination.address : undefined;
      },
      stages: () => threads.stages(),
      counters: () => threads.counters(),
      tapOf: (thread, tap) => threads.descriptions[thread]?.taps[tap - 1],
      dropReasonOf: (thread, reason) =>
        threads.descriptions[thread]?.counters.find(({ kind, index }) => kind === 'drop' && index === reason),
      traffic: (kind, id) => threads.traffic(kind, id),
    };
  }
}
