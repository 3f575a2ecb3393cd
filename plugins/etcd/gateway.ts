// Requests to the JSON gateway of etcd's v3 API: the choice of endpoint, TLS, and signing in.
import type { IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { messageOf, readNamedFile, UserError } from 'maglev-lb';
import type { EtcdOptions } from './options.ts';

/** Bytes travel as base64 and 64-bit numbers as text. A field that is 0 or false is left out. */
export interface Reply {
  readonly header?: { readonly cluster_id?: string; readonly raft_term?: string; readonly revision?: string };
  readonly kvs?: readonly { readonly mod_revision: string; readonly value?: string }[];
  readonly succeeded?: boolean;
  readonly token?: string;
  readonly message?: string;
  /** These two are of a watch. */
  readonly canceled?: boolean;
  readonly events?: readonly unknown[];
}

/** Faults that a second try at the same member mends: a token that has expired or is missing, or an election. */
const PASSING =
  /invalid auth token|revision (of auth store|in header) is old|user name is empty|leader changed/;

const ADVICE: readonly (readonly [fault: RegExp, advice: string])[] = [
  [/request is too large|larger than max/, "Raise etcd's --max-request-bytes, or split the fleet over keys"],
  [/CommonName/, 'Use a client certificate with no common name, and set user and password'],
  [/user name is empty/, 'Set user and password'],
  [/status 404/, 'Check the port, and that etcd has enable-grpc-gateway on'],
  [/self.signed|unable to (verify|get)/, "Set tls.caFile to etcd's CA"],
  [
    /^connection (error|closed)|SubConns/,
    "The gateway signs in to etcd with etcd's own certificate: allow clientAuth in it",
  ],
  [
    /alert (bad certificate|certificate required|unknown ca)/,
    'Set tls.certFile and tls.keyFile to a pair that etcd trusts',
  ],
  [/wrong version number|before secure TLS|hang up/, 'If it lasts, check http:// against https://'],
];

function explain(error: unknown): string {
  const message = messageOf(error) || `${(error as NodeJS.ErrnoException).code}`;
  // OpenSSL's message has its source file and line around the reason.
  const fault = / routines:[^:]*:([^:]+)/.exec(message)?.[1] ?? message;
  const advice = ADVICE.find(([pattern]) => pattern.test(fault))?.[1];
  return advice ? `${fault}. ${advice}` : fault;
}

export function parse<Value>(body: string): Value | undefined {
  try {
    return JSON.parse(body) ?? undefined;
  } catch {
    return undefined;
  }
}

function readTls({ tls = {} }: EtcdOptions): Partial<Record<'ca' | 'cert' | 'key', Buffer>> {
  const read = (file: string | undefined, what: string): Buffer | undefined =>
    file === undefined ? undefined : readNamedFile(file, what);
  return {
    ca: read(tls.caFile, 'certificate'),
    cert: read(tls.certFile, 'certificate'),
    key: read(tls.keyFile, 'key'),
  };
}

export class Gateway {
  private current = 0;
  /** Empty while etcd has authentication off. */
  private token: string | undefined;

  constructor(
    private readonly options: EtcdOptions,
    private readonly signal?: AbortSignal,
  ) {
    // Each request reads the files, which may have been renewed. A wrong path should not wait for one.
    readTls(options);
  }

  /** Tries each endpoint, starting with the last that answered. So a request may be carried out twice. */
  async call(path: string, body: object): Promise<Reply> {
    const { endpoints } = this.options;
    const failures: string[] = [];
    for (const _ of endpoints) {
      try {
        return await this.callAsUser(path, body).catch((error) => {
          if (!PASSING.test(messageOf(error))) throw error;
          return this.callAsUser(path, body);
        });
      } catch (error) {
        failures.push(`${endpoints[this.current]}: ${explain(error)}`);
        this.current = (this.current + 1) % endpoints.length;
      }
    }
    throw new UserError(`etcd failed at ${failures.join('; ')}`);
  }

  /** The answer of the endpoint that last answered, as it arrives. `timeout` is for silence, and 0 for none. */
  async post(path: string, body: object, timeout: number, signal = this.signal): Promise<IncomingMessage> {
    const url = `${this.options.endpoints[this.current]}/v3/${path}`;
    const { request } = url.startsWith('https:') ? await import('node:https') : await import('node:http');
    const headers = { 'content-type': 'application/json', ...(this.token && { authorization: this.token }) };
    const settings = { method: 'POST', headers, agent: false, timeout, signal, ...readTls(this.options) };
    return new Promise((resolve, reject) => {
      const sent = request(url, settings, resolve);
      sent.on('timeout', () => sent.destroy(new Error(`no answer in ${timeout / 1000} s`)));
      sent.on('error', reject).end(JSON.stringify(body));
    });
  }

  private async callAsUser(path: string, body: object): Promise<Reply> {
    try {
      this.token ??= await this.signIn();
      return await this.callOnce(path, body);
    } catch (error) {
      // After any failure: a restored cluster does not refuse a token from its lost future, but hangs on it.
      this.token = undefined;
      throw error;
    }
  }

  /** As etcd's own client does, it goes on if authentication is off, so that a fleet can get its password first. */
  private async signIn(): Promise<string | undefined> {
    const { user: name, password } = this.options;
    if (name === undefined) return undefined;
    try {
      return (await this.callOnce('auth/authenticate', { name, password })).token;
    } catch (error) {
      if (messageOf(error).includes('authentication is not enabled')) return '';
      throw error;
    }
  }

  private async callOnce(path: string, body: object): Promise<Reply> {
    const response = await this.post(path, body, this.options.timeout);
    const answer = await text(response);
    const reply = parse<Reply>(answer);
    if (response.statusCode === 200 && reply?.header) return reply;
    const start = JSON.stringify(answer.trim().slice(0, 120));
    throw new Error(reply?.message ?? `it answered with status ${response.statusCode} and ${start}`);
  }
}
