// One key in etcd.
import { createInterface } from 'node:readline';
import { UserError } from 'maglev-lb';
import { Gateway, parse, type Reply } from './gateway.ts';
import type { EtcdOptions } from './options.ts';

export interface Entry {
  /** When the key last changed, or 0 if it does not exist. */
  readonly revision: number;
  readonly value: Buffer;
  /** The revision of the whole store at the time of reading. */
  readonly storeRevision: number;
  /** The cluster and its leader's term. A restored cluster gives the same revisions to other values. */
  readonly era: string;
}

/** `quiet` is a watch that stood for its whole time, and saw no change. */
export type Watched = 'changed' | 'quiet' | 'lost';

export class EtcdClient {
  private readonly key: string;
  private readonly gateway: Gateway;

  constructor(
    options: EtcdOptions,
    private readonly signal?: AbortSignal,
  ) {
    this.key = Buffer.from(options.key).toString('base64');
    this.gateway = new Gateway(options, signal);
  }

  /** The read goes through a quorum, so a member that is cut off fails and does not give an old value. */
  async get({ withValue }: { withValue: boolean }): Promise<Entry> {
    const { header, kvs } = await this.gateway.call('kv/range', { key: this.key, keys_only: !withValue });
    return {
      revision: Number(kvs?.[0]?.mod_revision ?? 0),
      value: Buffer.from(kvs?.[0]?.value ?? '', 'base64'),
      storeRevision: Number(header?.revision),
      era: `${header?.cluster_id} ${header?.raft_term}`,
    };
  }

  /**
   * Returns the new revision. A request that we gave up on may yet reach etcd, so it holds only for the
   * revision that it replaces: otherwise it could undo a later push.
   */
  async put(value: Buffer): Promise<number> {
    const { key } = this;
    const { revision } = await this.get({ withValue: false });
    const { succeeded, header } = await this.gateway.call('kv/txn', {
      compare: [{ key, target: 'MOD', result: 'EQUAL', mod_revision: revision }],
      success: [{ request_put: { key, value: value.toString('base64') } }],
    });
    if (succeeded) return Number(header?.revision);
    const now = await this.get({ withValue: true });
    if (now.value.equals(value)) return now.revision;
    throw new UserError(`another writer took the key to revision ${now.revision} meanwhile. Push again`);
  }

  /** Waits for a change after a revision. A compaction, like any other end of the stream, gives `lost`. */
  watch(after: number, milliseconds: number): Promise<Watched> {
    const { key, gateway, signal } = this;
    const ending = new AbortController();
    return new Promise((resolve) => {
      let stands = false;
      const end = (watched: Watched): void => {
        resolve(watched);
        clearTimeout(timer);
        signal?.removeEventListener('abort', lose);
        ending.abort();
      };
      const lose = (): void => end('lost');
      const read = (line: string): void => {
        const result = parse<{ result?: Reply }>(line)?.result;
        if (!result || result.canceled) lose();
        else if (result.events) end('changed');
        else stands = true;
      };
      const timer = setTimeout(() => end(stands ? 'quiet' : 'lost'), milliseconds);
      signal?.addEventListener('abort', lose);
      gateway
        .post('watch', { create_request: { key, start_revision: after + 1 } }, 0, ending.signal)
        .then(
          (response) => createInterface(response).on('line', read).on('error', lose).on('close', lose),
          lose,
        );
    });
  }
}
