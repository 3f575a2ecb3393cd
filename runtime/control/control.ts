import { totalmem } from 'node:os';
import type { Config, Problem } from '../../core/config/model.ts';
import type { Controller, ControllerHooks } from '../../core/control/api.ts';
import { Draft } from '../../core/control/draft.ts';
import { buildGeneration, identityOf } from '../../core/control/generation-builder.ts';
import { Ids } from '../../core/control/ids.ts';
import { checkSources, type Link } from '../../core/control/link.ts';
import { Providers } from '../../core/control/providers.ts';
import { type Placement, SharedMemory, showBytes } from '../../core/control/shared-memory.ts';
import { ID_MASK, VIP_ID_LIMIT } from '../../core/forward/generation.ts';
import type { PluginSetup } from '../../core/forward/messages.ts';
import type { Key } from '../../core/key.ts';
import type { Plugin } from '../../core/plugin.ts';
import { pluginAuthor, runAs } from '../../core/user-code.ts';
import { pluginFault, UserError } from '../../platform/errors.ts';
import { type Log, logTo } from '../../platform/log.ts';
import { Report } from '../config/problems.ts';
import type { Resolved } from '../config/resolve.ts';
import { PluginReadings } from '../readings/plugin-readings.ts';
import { createReadout, readout } from '../readings/readout.ts';
import { createControllerHooks } from './hooks.ts';
import { Rebuilds } from './rebuilds.ts';
import { checkFitsLink, checkReloadable } from './restart.ts';
import { isolationOf, leaveOutUnreachable, logChanges } from './serving.ts';
import { testFramesFor } from './test-frames.ts';
import { Threads } from './threads.ts';

export interface ControlOptions {
  readonly log: Log;
  /** Set by `maglev run` alone. */
  readonly placement?: Placement;
  readonly live?: boolean;
}

const STARTING = 'the balancer is starting';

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
  /** Why packets are not being forwarded. */
  trouble: string | undefined = STARTING;
  serving: Draft | undefined;

  private readonly vipIds: Ids;
  private readonly backendIds: Ids;
  private readonly paths = new WeakMap<Config, Resolved['pluginPaths']>();
  private installing: string | undefined;
  private link: Link | undefined;
  private drafts = 0;
  private readonly rebuilds: Rebuilds;
  private readonly providers: Providers;
  private readonly readings: PluginReadings;
  /** What is wrong with the port or the packet threads. */
  private pipelineTrouble: string | undefined = STARTING;
  private isolation: ReturnType<typeof isolationOf>;
  /** The last draft that a packet thread refused. A tap that saw it may still read its memory. */
  private refused: Draft | undefined;
  private closed = false;
  private warnedOfMemory = false;

  constructor(
    resolved: Pick<Resolved, 'config' | 'pluginPaths' | 'builtIn'>,
    private readonly options: ControlOptions,
  ) {
    this.config = resolved.config;
    this.paths.set(resolved.config, resolved.pluginPaths);
    this.threads = new Threads(this.config.cpus?.length ?? 1, options.log);
    this.queues = this.threads.count;
    this.memory = new SharedMemory(options.placement);
    this.vipIds = new Ids('VIPs', VIP_ID_LIMIT, (id) => this.threads.clearTraffic('vip', id));
    this.backendIds = new Ids('backends', ID_MASK + 1, (id) => this.threads.clearTraffic('backend', id));
    this.rebuilds = new Rebuilds(async () => {
      if (this.serving && !this.closed) await this.advance(this.config);
    }, options.log);
    this.providers = new Providers('provide', options.log.warn);
    this.hooks = createControllerHooks(
      () => this.whileInstalling('a tap'),
      options.log,
      (message) => this.rebuilds.show(message),
    );
    this.readings = new PluginReadings(options.log, resolved.builtIn);
    this.provide(readout, createReadout(this.controllerFor('core'), this.readings));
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
    await this.rebuilds.enqueue(() => this.advance(this.config));
  }

  /** Commits a new config on every thread, or throws and leaves the old one serving. Returns warnings. */
  reconfigure(resolved: Resolved): Promise<Problem[]> {
    const { config } = resolved;
    this.paths.set(config, resolved.pluginPaths);
    return this.rebuilds.enqueue(async () => {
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

  readonly rebuild = (): Promise<void> => (this.link ? this.rebuilds.request() : Promise.resolve());

  /** Resolves when no generation is being made or waits to be. */
  settled(): Promise<void> {
    return this.rebuilds.settled();
  }

  provide<Value>(key: Key<Value>, service: Value, plugin = 'core'): void {
    this.providers.note(key.name, plugin);
    this.services.set(key.name, service);
  }

  /** Makes no more generations. */
  close(): void {
    this.closed = true;
  }

  get forwarding(): boolean {
    return this.trouble === undefined;
  }

  /** Says whether the port and the packet threads work, and if not, why. */
  setForwarding(forwarding: boolean, why = 'the packet threads have stopped'): void {
    this.pipelineTrouble = forwarding ? undefined : why;
    this.judgeForwarding();
  }

  private judgeForwarding(): void {
    const { isolation, forwarding } = this;
    // A balancer that forwards rides out a short loss of its routes. One that does not must wait for them.
    const isIsolated = isolation?.hasLasted || !forwarding;
    this.trouble = this.pipelineTrouble ?? (isIsolated ? isolation?.reason : undefined);
    if (this.forwarding !== forwarding) this.hooks.forwarding.call(this.forwarding);
  }

  private async advance(config: Config): Promise<void> {
    const { memory, vipIds, backendIds, serving: before } = this;
    const link = this.link as Link;
    const draft = new Draft(++this.drafts, config, { link, memory, vipIds, backendIds }, before);
    let wasSent = false;
    try {
      await this.hooks.plan.promise(draft);
      await leaveOutUnreachable(draft);
      await this.hooks.build.promise(draft);
      const generation = await buildGeneration(draft, testFramesFor(draft.vips));
      await link.receive?.(config, draft.claims);
      wasSent = true;
      await this.threads.switchTo(generation);
    } catch (error) {
      (wasSent ? this.refused : draft)?.retire();
      if (wasSent) this.refused = draft;
      // The link has been told of the config that failed.
      if (config !== this.config) void this.rebuild();
      throw error;
    } finally {
      draft.earlier = undefined;
    }
    for (const old of [before, this.refused]) old?.retire();
    this.refused = undefined;
    this.serving = draft;
    this.config = config;
    vipIds.keepOnly(new Set(config.vips.map(({ name }) => name)));
    backendIds.keepOnly(draft.destinations);
    if (this.options.live) this.warnOfShortMemory();
    logChanges(draft, before, this.options.log);
    this.rebuilds.succeeded(draft.reachability.dueAt);
    await this.hooks.commit.promise(draft);
    // A commit tap that was shown as stuck has ended after all.
    this.rebuilds.failure = undefined;
    this.isolation = isolationOf(draft);
    this.judgeForwarding();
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
      const shared = runAs(pluginAuthor(name), () => definition.control?.(this.controllerFor(name), options));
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
      get trouble() {
        return control.trouble;
      },
      get failedRebuild() {
        return control.rebuilds.failure;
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
      addReadings: (readings) => this.readings.add(this.whileInstalling('addReadings'), readings),
      provide: (key, service) => this.provide(key, service, plugin),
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
