import { fingerprintOf } from '../config/fingerprint.ts';
import { checkPushed, withFleetPart } from '../config/fleet.ts';
import type { Config, Problem } from '../config/model.ts';
import { ConfigError, formatProblem } from '../config/problems.ts';
import type { Resolved, Source } from '../config/resolve.ts';
import { parseAside } from '../config/text.ts';
import { messageOf } from '../errors.ts';
import type { Log } from '../log.ts';
import { ChangeQueue, notTaken } from './change-queue.ts';
import type { Control } from './control.ts';
import type { ConfigLoader, ConfigOutcome, ConfigStatus } from './services.ts';

export interface LoaderHost {
  read(): Promise<Source>;
  resolve(source: Source): Promise<Resolved>;
  readonly log: Log;
}

/** Where every change to a running balancer's config goes: signals, the admin API and etcd. */
export class Loader implements ConfigLoader {
  status: ConfigStatus;
  /** The pushed part that outlasts a reload. */
  private lasting: Source | undefined;
  private readonly fingerprints = new WeakMap<Config, Promise<string>>();
  private readonly queue = new ChangeQueue();

  constructor(
    private readonly control: Control,
    private local: Source,
    private readonly host: LoaderHost,
  ) {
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
    const warnings = await this.commit(
      lasting ? { file: local.file, data: withFleetPart(local.data, lasting.data) } : local,
      (lasting ?? local).file,
    );
    this.local = local;
    return warnings;
  }

  private async takePush(text: Uint8Array | string, file: string, lasting: boolean): Promise<Problem[]> {
    const data = await parseAside(text, undefined, file);
    checkPushed(this.local.data, data, file);
    const warnings = await this.commit({ file, data: withFleetPart(this.local.data, data) }, file);
    if (lasting) this.lasting = { file, data };
    return warnings;
  }

  private async commit(source: Source, origin: string): Promise<Problem[]> {
    const warnings = await this.control.reconfigure(await this.host.resolve(source));
    for (const warning of warnings) this.host.log.warn(formatProblem(source.file, warning));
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
