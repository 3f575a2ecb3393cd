// Keeps the balancer on the key's latest good value.
import { setTimeout } from 'node:timers/promises';
import { type ConfigLoader, type Log, messageOf } from '../../core/index.ts';
import { type Entry, EtcdClient } from './client.ts';
import { type Copy, readCopy, writeCopy } from './copy.ts';
import type { EtcdOptions } from './options.ts';
import { unpack } from './value.ts';

/** A watch can die in silence, so the key is read this often whatever the watch says. */
const READ_MILLISECONDS = 5000;
/** Reads are at least this far apart, and twice as far after each failure. */
const SHORTEST_PAUSE = 100;

export interface EtcdStatus {
  readonly key: string;
  readonly connected: boolean;
  /** The key's revision that serves, or 0 while the file's own VIPs do. */
  readonly revision: number;
  /** A later revision that was refused. */
  readonly refusedRevision: number | undefined;
}

export class Follower {
  private seen: Entry | undefined;
  private serving: Copy | undefined;
  private refusedRevision: number | undefined;
  private failures = 0;
  private readonly stopping = new AbortController();
  private readonly client: EtcdClient;

  constructor(
    private readonly options: EtcdOptions,
    private readonly path: string,
    private readonly loader: ConfigLoader,
    private readonly log: Log,
  ) {
    this.client = new EtcdClient(options, this.stopping.signal);
  }

  get status(): EtcdStatus {
    const { options, failures, seen, serving, refusedRevision } = this;
    const connected = failures === 0 && seen !== undefined;
    return { key: options.key, connected, revision: serving?.revision ?? 0, refusedRevision };
  }

  /** Resolves when the best config to be had serves: etcd's, or else the last good copy, or else the file's. */
  async start(): Promise<void> {
    await this.read();
    if (!this.serving) await this.useCopy();
    if (!this.serving) this.log.warn("etcd has given no config yet, so the file's own VIPs serve");
    void this.follow();
  }

  stop(): void {
    this.stopping.abort();
  }

  private async follow(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      const pause = Math.min(READ_MILLISECONDS, SHORTEST_PAUSE * 2 ** this.failures);
      // At random, so that a fleet does not come back all at once.
      const rest = setTimeout(pause * (1 + Math.random() / 2), undefined, { signal }).catch(() => {});
      // Each watch starts from a fresh read. So no compaction, restore or lost event can leave it behind.
      if (this.failures === 0 && this.seen) await this.watch(this.seen.storeRevision);
      await rest;
      if (!signal.aborted) await this.read();
    }
  }

  private watch(after: number): Promise<void> {
    return this.client.watch(after, AbortSignal.timeout(READ_MILLISECONDS));
  }

  private async read(): Promise<void> {
    const { client, seen, log } = this;
    let entry: Entry;
    try {
      const brief = this.failures === 0 && seen && (await client.get({ withValue: false }));
      const isSame = brief && brief.revision === seen.revision && brief.storeRevision >= seen.storeRevision;
      entry = isSame ? { ...brief, value: seen.value } : await client.get({ withValue: true });
    } catch (error) {
      if (this.failures++ === 0 && !this.stopping.signal.aborted) log.warn(`${messageOf(error)}. Trying on`);
      return;
    }
    if (this.failures > 0) log.info('etcd answers again');
    this.failures = 0;
    this.seen = entry;
    const isNew = entry.revision !== seen?.revision || !entry.value.equals(seen.value);
    // What was refused may pass once the machine's own file has been mended and reloaded.
    const mayPassNow = this.refusedRevision !== undefined && !this.loader.status.lastWasRefused;
    if (isNew || mayPassNow) await this.take(entry);
  }

  private async take(entry: Entry): Promise<void> {
    const { key } = this.options;
    this.refusedRevision = undefined;
    if (entry.revision === 0) {
      this.log.warn(`etcd has no key ${JSON.stringify(key)}. Write it with maglev push`);
    } else if (await this.apply(entry, `etcd:${key}`)) {
      await writeCopy(this.path, key, entry).catch((error) =>
        this.log.error(
          `cannot save the last good copy: ${messageOf(error)}. Set cacheFile to a writable path`,
        ),
      );
    } else {
      this.refusedRevision = entry.revision;
    }
  }

  private async useCopy(): Promise<void> {
    const { path: file, log } = this;
    const copy = await readCopy(file, this.options.key).catch((error) =>
      log.warn(`cannot use the last good copy: ${messageOf(error)}`, { file }),
    );
    if (copy && (await this.apply(copy, `etcd:${this.options.key}`))) {
      log.warn('the last good copy serves', { file, revision: copy.revision });
    }
  }

  private async apply(copy: Copy, origin: string): Promise<boolean> {
    const accepted =
      this.serving?.value.equals(copy.value) ||
      (await this.loader.apply(await unpack(copy.value), { origin, lasting: true })).accepted;
    if (accepted) this.serving = copy;
    return accepted;
  }
}
