import type { Config, Problem } from '../../core/config/model.ts';
import { messageOf } from '../../platform/errors.ts';
import type { Log } from '../../platform/log.ts';
import { fingerprintOf } from '../config/fingerprint.ts';
import { checkPushed, withFleetPart } from '../config/fleet.ts';
import type { PluginModule } from '../config/plugin-module.ts';
import { ConfigError, formatProblem } from '../config/problems.ts';
import type { Resolved, Source } from '../config/resolve.ts';
import { parseAside } from '../config/text.ts';
import { type Comparison, comparePlugins, type OwnPlugins } from '../plugin-changes/compare.ts';
import type { ConfigLoader, ConfigOutcome, ConfigStatus } from '../services.ts';
import { ChangeQueue, notTaken } from './change-queue.ts';
import type { Control } from './control.ts';

export interface LocalSource extends Source {
  readonly bundle?: string;
  /** The modules of `--plugin`. */
  readonly modules?: readonly PluginModule[];
  /** For the user's own plugins: what they reached when their code had just run, by shard. */
  readonly snapshots?: ReadonlyMap<string | undefined, OwnPlugins>;
}

/** All the user's code that has run for a config. */
export function userCodeOf({ bundle = '', modules = [] }: LocalSource): string {
  return bundle + modules.map((each) => each.bundle).join('');
}

export interface LoaderHost {
  read(): Promise<LocalSource>;
  resolve(source: LocalSource): Promise<Resolved>;
  readonly log: Log;
}

/** Where every change to a running balancer's config goes: signals, the admin API and etcd. */
export class Loader implements ConfigLoader {
  status: ConfigStatus;
  /** The pushed part that outlasts a reload. */
  private lasting: Source | undefined;
  private readonly fingerprints = new WeakMap<Config, Promise<string>>();
  /** The script's own plugins as they were at the start, which is the code that still runs. */
  private readonly running: OwnPlugins;
  private readonly queue = new ChangeQueue();

  constructor(
    private readonly control: Control,
    private local: LocalSource,
    private readonly host: LoaderHost,
  ) {
    this.running = this.ownPluginsOf(local);
    this.status = { origin: local.file, since: Date.now(), accepted: 0, refused: 0, lastWasRefused: false };
  }

  fingerprint(): Promise<string> {
    const { config } = this.control;
    const fingerprint = this.fingerprints.get(config) ?? fingerprintOf(config);
    this.fingerprints.set(config, fingerprint);
    return fingerprint;
  }

  reload(): Promise<ConfigOutcome> {
    return this.queue.reload(() => this.outcomeOf(this.takeFile()));
  }

  apply(...[text, options]: Parameters<ConfigLoader['apply']>): Promise<ConfigOutcome> {
    const { origin, lasting = false, signal } = options;
    const bytes = Buffer.byteLength(text);
    const limit = lasting ? undefined : this.queue.limitPassedBy(bytes);
    if (limit === undefined)
      return this.queue.push(() => this.outcomeOf(this.takePush(text, origin, lasting)), bytes, signal);
    const message = `the balancer is busy: this push is past the limit of ${limit}. Try again later`;
    this.host.log.warn(message, { origin });
    return Promise.resolve({ ...notTaken(message), busy: true });
  }

  private async takeFile(): Promise<Problem[]> {
    const { lasting } = this;
    const local = await this.host.read();
    const resolved = await this.host.resolve(
      lasting ? { ...local, data: withFleetPart(local.data, lasting.data) } : local,
    );
    const warnings = await this.commit(resolved, (lasting ?? local).file, await this.compare(local));
    this.local = local;
    return warnings;
  }

  private async takePush(text: Uint8Array | string, file: string, lasting: boolean): Promise<Problem[]> {
    const data = await parseAside(text, undefined, file);
    checkPushed(this.local.data, data, file);
    const resolved = await this.host.resolve({
      ...this.local,
      file,
      data: withFleetPart(this.local.data, data),
    });
    // The plugins come from the file as it was last accepted.
    const warnings = await this.commit(resolved, file, { changes: new Map(), unsure: [] });
    if (lasting) this.lasting = { file, data };
    return warnings;
  }

  private ownPluginsOf({ snapshots }: LocalSource): OwnPlugins {
    return snapshots?.get(this.control.config.shard) ?? new Map();
  }

  private compare(local: LocalSource): Promise<Comparison> {
    return comparePlugins(this.running, this.ownPluginsOf(local), userCodeOf(local), async () => {
      const again = await this.host.read().catch(() => undefined);
      return again && userCodeOf(again) === userCodeOf(local) ? this.ownPluginsOf(again) : undefined;
    });
  }

  private async commit(
    resolved: Resolved,
    origin: string,
    { changes, unsure }: Comparison,
  ): Promise<Problem[]> {
    const doubts = unsure.map((name) => ({
      path: resolved.pluginPaths.get(name) ?? ['plugins'],
      message: `the plugin "${name}" uses more code and data than a reload can compare. If you changed any, restart`,
    }));
    const warnings = await this.control.reconfigure({
      ...resolved,
      warnings: [...resolved.warnings, ...doubts],
      pluginChanges: this.running.size > 0 || changes.size > 0 ? changes : undefined,
    });
    for (const warning of warnings) this.host.log.warn(formatProblem(resolved.config.file, warning));
    this.status = { ...this.status, origin, since: Date.now() };
    return warnings;
  }

  private outcomeOf(change: Promise<Problem[]>): Promise<ConfigOutcome> {
    const { log } = this.host;
    return change.then(
      (warnings): ConfigOutcome => {
        this.status = { ...this.status, accepted: this.status.accepted + 1, lastWasRefused: false };
        log.info('reloaded', { origin: this.status.origin });
        return { accepted: true, warnings };
      },
      (error: unknown): ConfigOutcome => {
        const message = messageOf(error);
        this.status = { ...this.status, refused: this.status.refused + 1, lastWasRefused: true };
        log.error(`reload refused, and the old config goes on serving: ${message}`);
        const problems = error instanceof ConfigError ? error.problems : [{ path: [], message }];
        return { accepted: false, message, problems };
      },
    );
  }
}
