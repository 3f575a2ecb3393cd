// A balancer's life in the lab, when plugins' lab parts have settings for it. Otherwise it is as in serve.ts.

import { loadSettings, type Settings } from '../lab/parts.ts';
import { messageOf, UserError } from '../platform/errors.ts';
import { system } from '../platform/linux/system.ts';
import { portWith, readSource, resolveSource, whileServing } from '../plugins/load.ts';
import { formatProblem } from '../runtime/config/problems.ts';
import type { Resolved } from '../runtime/config/resolve.ts';
import { Loader } from '../runtime/control/loader.ts';
import { prepare } from '../runtime/control/prepare.ts';
import { Balancer } from '../runtime/live/balancer.ts';
import { catchFaults, exit } from '../runtime/live/faults.ts';
import { configLoader } from '../runtime/services.ts';
import { createLog, flushLog } from './log.ts';
import { notifyReady, reportReload } from './service-manager.ts';

interface Options {
  readonly shard?: string;
  readonly interface: string;
  readonly cpus: readonly number[];
  readonly settings: Settings;
}

function nextStopSignal(): Promise<undefined> {
  return new Promise((resolve) => {
    const listener = (): void => resolve(undefined);
    // First, since a listener of the config's that throws keeps the later ones from running.
    process.prependListener('SIGTERM', listener).prependListener('SIGINT', listener);
  });
}

export async function serveInLab(path: string | undefined, options: Options): Promise<void> {
  // Without a listener, a SIGHUP during the start would end the process.
  let reloadIsDue = false;
  const reloadLater = (): void => {
    reloadIsDue = true;
  };
  process.on('SIGHUP', reloadLater);
  const source = await readSource(path);
  const first = resolveSource(source, options.shard);
  const configure = await loadSettings(options.settings, first.config, source.modules);
  const adapt = ({ config, ...rest }: Resolved): Resolved => ({
    ...rest,
    config: { ...configure(config), port: portWith(config, options.interface), cpus: options.cpus },
  });
  const log = createLog();
  const { control, warnings } = prepare(() => adapt(first), {
    log,
    live: true,
    placement: system(),
  });
  for (const warning of warnings) log.warn(formatProblem(source.file, warning));

  const ownFault = new Promise<UserError>((resolve) => {
    const onOwnFault = (error: unknown): void =>
      resolve(
        new UserError(`stopping after an internal error: ${(error as Error)?.stack ?? messageOf(error)}`),
      );
    catchFaults({ onUsersFault: log.error, onOwnFault }, true);
  });
  const stopSignal = nextStopSignal();
  const modules = source.modules.map(({ file, path, bundle }) => ({ file, path, bundle }));
  const balancer = new Balancer(
    control,
    { bundle: source.bundle, path: source.path, modules },
    log,
    undefined,
  );
  const loader = new Loader(control, source, {
    read: () => whileServing.read(source.file),
    resolve: async (next) => adapt(await whileServing.resolve(next, options.shard)),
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
