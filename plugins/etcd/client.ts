// One key in etcd, through the JSON gateway of its v3 API. Bytes travel as base64, and 64-bit numbers as text.
import type { IncomingMessage } from 'node:http';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { messageOf, readNamedFile, UserError } from '../../core/index.ts';
import type { EtcdOptions } from './options.ts';

export interface Entry {
  /** When the key last changed, or 0 if it does not exist. */
  readonly revision: number;
  readonly value: Buffer;
  /** The revision of the whole store at the time of reading. */
  readonly storeRevision: number;
}

interface Reply {
  readonly header?: { readonly revision?: string };
  readonly kvs?: readonly { readonly mod_revision: string; readonly value?: string }[];
  readonly token?: string;
  readonly message?: string;
  readonly events?: readonly unknown[];
  readonly canceled?: boolean;
}

function parse<Value>(body: string): Value | undefined {
  try {
    return JSON.parse(body) ?? undefined;
  } catch {
    return undefined;
  }
}

export class EtcdClient {
  private readonly key: string;
  private readonly tls: { readonly ca?: Buffer; readonly cert?: Buffer; readonly key?: Buffer };
  private current = 0;
  private token: string | undefined;

  constructor(
    private readonly options: EtcdOptions,
    private readonly signal?: AbortSignal,
  ) {
    const read = (file: string | undefined, what: string): Buffer | undefined =>
      file === undefined ? undefined : readNamedFile(file, what);
    const { caFile, certFile, keyFile } = options.tls ?? {};
    this.key = Buffer.from(options.key).toString('base64');
    this.tls = {
      ca: read(caFile, 'certificate'),
      cert: read(certFile, 'certificate'),
      key: read(keyFile, 'key'),
    };
  }

  /** The read goes through a quorum, so a member that is cut off fails and does not give an old value. */
  async get({ withValue }: { withValue: boolean }): Promise<Entry> {
    const { header, kvs } = await this.call('kv/range', { key: this.key, keys_only: !withValue });
    return {
      revision: Number(kvs?.[0]?.mod_revision ?? 0),
      value: Buffer.from(kvs?.[0]?.value ?? '', 'base64'),
      storeRevision: Number(header?.revision),
    };
  }

  /** Returns the new revision. */
  async put(value: Buffer): Promise<number> {
    const { header } = await this.call('kv/put', { key: this.key, value: value.toString('base64') });
    return Number(header?.revision);
  }

  /** Resolves when the key changes after a revision, or when the watch ends for any other reason. */
  async watch(after: number, signal: AbortSignal): Promise<void> {
    const body = { create_request: { key: this.key, start_revision: after + 1 } };
    const response = await this.post('watch', body, { signal, timeout: 0 }).catch(() => undefined);
    if (!response) return;
    await new Promise((resolve) => {
      response.on('close', resolve);
      createInterface(response)
        .on('error', resolve)
        .on('line', (line) => {
          const result = parse<{ result?: Reply }>(line)?.result;
          if (!result || result.canceled || result.events) response.destroy();
        });
    });
  }

  /** Tries each endpoint, starting with the last that answered. */
  private async call(path: string, body: object): Promise<Reply> {
    const { endpoints } = this.options;
    const failures: string[] = [];
    for (const _ of endpoints) {
      try {
        return await this.callWithToken(path, body);
      } catch (error) {
        const reason = messageOf(error) || (error as NodeJS.ErrnoException).code;
        failures.push(`${endpoints[this.current]}: ${reason}`);
        this.current = (this.current + 1) % endpoints.length;
      }
    }
    throw new UserError(`etcd failed at ${failures.join('; ')}`);
  }

  private async callWithToken(path: string, body: object): Promise<Reply> {
    const { user: name, password } = this.options;
    if (name === undefined) return this.callOnce(path, body);
    // A token expires, and is lost when a member restarts.
    const reply = this.token && (await this.callOnce(path, body).catch(() => undefined));
    if (reply) return reply;
    this.token = undefined;
    this.token = (await this.callOnce('auth/authenticate', { name, password })).token;
    return this.callOnce(path, body);
  }

  private async callOnce(path: string, body: object): Promise<Reply> {
    const response = await this.post(path, body, { signal: this.signal, timeout: this.options.timeout });
    const reply = parse<Reply>(await text(response));
    if (response.statusCode === 200 && reply?.header) return reply;
    throw new Error(reply?.message ?? `the answer is not etcd's (status ${response.statusCode})`);
  }

  private async post(
    path: string,
    body: object,
    limits: { signal: AbortSignal | undefined; timeout: number },
  ): Promise<IncomingMessage> {
    const url = `${this.options.endpoints[this.current]}/v3/${path}`;
    const { request } = url.startsWith('https:') ? await import('node:https') : await import('node:http');
    const headers = { 'content-type': 'application/json', ...(this.token && { authorization: this.token }) };
    return new Promise((resolve, reject) => {
      const sent = request(url, { method: 'POST', headers, agent: false, ...this.tls, ...limits }, resolve);
      sent.on('timeout', () => sent.destroy(new Error(`no answer in ${limits.timeout / 1000} s`)));
      sent.on('error', reject).end(JSON.stringify(body));
    });
  }
}
