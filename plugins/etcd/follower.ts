// Keeps the balancer on the key's latest good value.
import { setTimeout } from 'node:timers/promises';
import { type ConfigLoader, type Log, messageOf } from 'maglev-lb';
import { type Entry, EtcdClient, type Watched } from './client.ts';
import { type Copy, readCopy, writeCopy } from './copy.ts';
import type { EtcdOptions } from './options.ts';

/** A watch can die in silence, so the key is read this often whatever the watch says. */
const READ_MILLISECONDS = 5000;
/** Reads are at least this far apart, and twice as far after each failure or lost watch. */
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
  private unsaved: Copy | undefined;
  private saveFailed = false;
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

  readonly status = (): EtcdStatus => {
    const { options, failures, seen, serving, refusedRevision } = this;
    const connected = failures === 0 && seen !== undefined;
    return { key: options.key, connected, revision: serving?.revision ?? 0, refusedRevision };
  };

  /** Resolves when the best config to be had serves: etcd's, or else the last good copy, or else the file's. */
  async start(): Promise<void> {
    await this.read('lost');
    if (!this.serving) await this.useCopy();
    if (!this.serving) this.log.warn("etcd has given no config yet, so the file's own VIPs serve");
    void this.follow();
  }

  stop(): void {
    this.stopping.abort();
  }

  private async follow(): Promise<void> {
    const { signal } = this.stopping;
    let lostWatches = 0;
    while (!signal.aborted) {
      const began = performance.now();
      // Each watch starts from a fresh read. So no compaction, restore or lost event can leave it behind.
      const from = this.failures === 0 && this.seen;
      const watched = from ? await this.client.watch(from.storeRevision, READ_MILLISECONDS) : 'lost';
      lostWatches = from && watched === 'lost' ? lostWatches + 1 : 0;
      const pause = Math.min(READ_MILLISECONDS, SHORTEST_PAUSE * 2 ** (this.failures + lostWatches));
      // At random, so that a fleet does not come back all at once.
      const rest = began + pause * (1 + Math.random() / 2) - performance.now();
      await setTimeout(Math.max(0, rest), undefined, { signal }).catch(() => {});
      if (!signal.aborted) await this.read(watched);
    }
  }

  /** The value, which may be large, is not fetched again if both the watch and the revisions say that it stands. */
  private async fetch(watched: Watched): Promise<Entry> {
    const { client, seen } = this;
    if (seen && watched === 'quiet') {
      const { revision, storeRevision, era } = await client.get({ withValue: false });
      if (revision === seen.revision && storeRevision >= seen.storeRevision && era === seen.era)
        return { ...seen, storeRevision };
    }
    return client.get({ withValue: true });
  }

  private async read(watched: Watched): Promise<void> {
    const { seen, log } = this;
    let entry: Entry;
    try {
      entry = await this.fetch(watched);
    } catch (error) {
      if (this.failures++ === 0 && !this.stopping.signal.aborted) log.warn(`${messageOf(error)}. Trying on`);
      return;
    }
    if (this.failures > 0) log.info('etcd answers again');
    if (seen && entry.storeRevision < seen.storeRevision) {
      log.warn('etcd has gone back, as after a restore', {
        from: seen.storeRevision,
        to: entry.storeRevision,
      });
    }
    this.failures = 0;
    this.seen = entry;
    const isNew = entry.revision !== seen?.revision || !entry.value.equals(seen.value);
    // What was refused may pass once the machine's own file has been mended and reloaded.
    const mayPassNow = this.refusedRevision !== undefined && !this.loader.status.lastWasRefused;
    if (isNew || mayPassNow) await this.take(entry);
    if (this.unsaved) await this.save(this.unsaved);
  }

  private async take(entry: Entry): Promise<void> {
    this.refusedRevision = undefined;
    if (entry.revision === 0) {
      this.log.warn(`etcd has no key ${JSON.stringify(this.options.key)}. Write it with maglev push`);
    } else if (await this.apply(entry)) {
      this.unsaved = entry;
    } else {
      this.refusedRevision = entry.revision;
    }
  }

  /** After a failure, such as a full disk, each read tries again. */
  private async save(copy: Copy): Promise<void> {
    try {
      await writeCopy(this.path, this.options.key, copy);
      this.unsaved = undefined;
    } catch (error) {
      if (!this.saveFailed)
        this.log.error(
          `cannot save the last good copy: ${messageOf(error)}. Set cacheFile to a writable path`,
        );
    }
    this.saveFailed = this.unsaved !== undefined;
  }

  private async useCopy(): Promise<void> {
    const { path: file, log } = this;
    const copy = await readCopy(file, this.options.key).catch((error) =>
      log.warn(`cannot use the last good copy: ${messageOf(error)}`, { file }),
    );
    if (copy && (await this.apply(copy))) {
      log.warn('the last good copy serves', { file, revision: copy.revision });
    }
  }

  private async apply(copy: Copy): Promise<boolean> {
    const { loader, serving, options } = this;
    // A return to the value that serves is applied if it follows a refusal, which it must clear.
    const accepted =
      (serving?.value.equals(copy.value) && !loader.status.lastWasRefused) ||
      (await loader.apply(copy.value, { origin: `etcd:${options.key}`, lasting: true })).accepted;
    if (accepted) this.serving = copy;
    return accepted;
  }
}
