// What `maglev run` does: a balancer's life, from its config to its signals.

import type { Settings } from '../lab/parts.ts';
import { messageOf, UserError } from '../platform/errors.ts';
import { system } from '../platform/linux/system.ts';
import { type LoadedSource, portWith, readSource, resolveSource, whileServing } from '../plugins/load.ts';
import { formatProblem } from '../runtime/config/problems.ts';
import type { Resolved } from '../runtime/config/resolve.ts';
import { Loader } from '../runtime/control/loader.ts';
import { prepare } from '../runtime/control/prepare.ts';
import { Balancer } from '../runtime/live/balancer.ts';
import { catchFaults, exit } from '../runtime/live/faults.ts';
import { Profiler } from '../runtime/live/profiler.ts';
import { configLoader } from '../runtime/services.ts';
import { runLab } from './lab.ts';
import { createLog, flushLog } from './log.ts';
import { notifyReady, reportReload } from './service-manager.ts';

export interface RunOptions {
  readonly shard?: string;
  readonly interface?: string;
  readonly cpus?: readonly number[];
  readonly profile?: boolean;
  readonly labSettings?: Settings;
}

function withFlags(resolved: Resolved, options: RunOptions): Resolved {
  const { config } = resolved;
  const port = portWith(config, options.interface);
  return { ...resolved, config: { ...config, port, cpus: options.cpus ?? config.cpus } };
}

/** What the command line changes in each config that the balancer loads. */
async function changesOf(
  source: LoadedSource,
  options: RunOptions,
): Promise<(resolved: Resolved) => Resolved> {
  if (!options.labSettings) return (resolved) => withFlags(resolved, options);
  const { loadSettings } = await import('../lab/parts.ts');
  const first = resolveSource(source, options.shard).config;
  const configure = await loadSettings(options.labSettings, first, source.modules);
  return (resolved) => withFlags({ ...resolved, config: configure(resolved.config) }, options);
}

function nextStopSignal(): Promise<undefined> {
  return new Promise((resolve) => {
    const listener = (): void => resolve(undefined);
    // First, since a listener of the config's that throws keeps the later ones from running.
    process.prependListener('SIGTERM', listener).prependListener('SIGINT', listener);
  });
}

export async function serve(path: string | undefined, options: RunOptions): Promise<void> {
  // Without a listener, a SIGHUP during the start would end the process.
  let reloadIsDue = false;
  const reloadLater = (): void => {
    reloadIsDue = true;
  };
  process.on('SIGHUP', reloadLater);
  const source = await readSource(path);
  const change = await changesOf(source, options);
  const log = createLog();
  const { control, warnings } = prepare(() => change(resolveSource(source, options.shard)), {
    log,
    live: true,
    placement: system(),
  });
  if (control.config.port?.kind === 'lab') {
    process.off('SIGHUP', reloadLater);
    return runLab({ configPath: source.path, shard: options.shard });
  }
  for (const warning of warnings) log.warn(formatProblem(source.file, warning));

  const ownFault = new Promise<UserError>((resolve) => {
    const onOwnFault = (error: unknown): void =>
      resolve(
        new UserError(`stopping after an internal error: ${(error as Error)?.stack ?? messageOf(error)}`),
      );
    catchFaults({ onUsersFault: log.error, onOwnFault }, true);
  });
  const stopSignal = nextStopSignal();
  const profiler = options.profile ? new Profiler(control.threads, log) : undefined;
  const modules = source.modules.map(({ file, path, bundle }) => ({ file, path, bundle }));
  const balancer = new Balancer(
    control,
    { bundle: source.bundle, path: source.path, modules },
    log,
    profiler,
  );
  const loader = new Loader(control, source, {
    read: () => whileServing.read(source.file),
    resolve: async (next) => change(await whileServing.resolve(next, options.shard)),
    log,
  });
  control.provide(configLoader, loader);
  const started = balancer.start();
  const reload = (): void => void reportReload(loader.reload(), log);
  process.prependListener('SIGHUP', reload);
  if (reloadIsDue) reload();
  try {
    await Promise.race([started.then(() => notifyReady(log)), stopSignal, ownFault]);
  } catch (error) {
    await balancer.stop();
    throw error;
  }

  const fault = await Promise.race([stopSignal, ownFault, balancer.failed.then(() => undefined)]);
  if (fault) log.error(fault.message);
  // A second signal cuts the drain short.
  const drained = balancer.hasFailed ? balancer.failed : balancer.drain().then(() => undefined);
  const failure = await Promise.race([drained, nextStopSignal(), balancer.failed]);
  if (failure) log.error(failure.message);
  log.info('stopped', { ...(await balancer.stop()) });
  // A timer or socket that a plugin left open must not keep the process alive.
  await flushLog();
  exit(fault || failure ? 1 : 0);
}
