// How commands reach a running balancer's admin API.
import { realpath } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { type CommandContext, messageOf, oneLine, readNamedFile, schemas, UserError } from 'maglev-lb';
import {
  type AdminOptions,
  DEFAULT_LISTEN,
  locateAdminFiles,
  readOnlyTokenOf,
  readToken,
  TOKEN_VARIABLE,
  urlOf,
} from '../options.ts';
import type { ShownProblem } from '../routes.ts';
import type { Status } from '../status-schema.ts';

export interface AdminFlags {
  readonly admin?: string;
  readonly token?: string;
  readonly tokenFile?: string;
  readonly caFile?: string;
  readonly config?: string;
  readonly shard?: string;
}

export interface AdminCall {
  readonly query?: Readonly<Record<string, string | number | undefined>>;
  /** Sent as JSON. */
  readonly body?: unknown;
  /** Milliseconds of silence before giving up: by default 10 s for a GET and 5 minutes for a change. 0 is never. */
  readonly timeout?: number;
  readonly signal?: AbortSignal;
}

export interface AdminClient {
  readonly url: URL;
  /** Any answer but a success throws a `UserError` with the balancer's message. */
  json<Answer>(method: string, path: string, call?: AdminCall): Promise<Answer>;
  /** The body of a successful answer, as it arrives. */
  stream(method: string, path: string, call?: AdminCall): Promise<IncomingMessage>;
}

const READ_MILLISECONDS = 10_000;
/** Building the tables of a large config takes a while. */
const CHANGE_MILLISECONDS = 300_000;

/** An answer other than success. */
class AdminError extends UserError {
  constructor(
    readonly status: number,
    message: string,
    readonly problems: readonly ShownProblem[],
  ) {
    super(message);
  }
}

function parseJson(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return undefined;
  }
}

class HttpClient implements AdminClient {
  constructor(
    readonly url: URL,
    private readonly token: string | undefined,
    private readonly ca: Buffer | undefined,
  ) {}

  async stream(method: string, path: string, call: AdminCall = {}): Promise<IncomingMessage> {
    const response = await this.send(method, path, call);
    const status = response.statusCode ?? 0;
    if (status === 200) return response;
    const answer = parseJson(await text(response).catch(() => '')) as {
      error?: unknown;
      problems?: [];
    } | null;
    if (typeof answer?.error !== 'string') throw this.notOurs(`the status ${status}`);
    const message =
      status === 401 && this.token === undefined && !answer.error.includes(TOKEN_VARIABLE)
        ? `this needs the balancer's token. Set $${TOKEN_VARIABLE}, or give --token-file or --config`
        : answer.error.split('\n').map(oneLine).join('\n');
    throw new AdminError(status, message, answer.problems ?? []);
  }

  async json<Answer>(method: string, path: string, call: AdminCall = {}): Promise<Answer> {
    const body = await text(await this.stream(method, path, call)).catch(() => {
      throw new UserError(`the answer from ${this.url.origin} was cut off. Try again`);
    });
    const answer = parseJson(body);
    if (typeof answer !== 'object' || answer === null) throw this.notOurs('something other than JSON');
    return answer as Answer;
  }

  private notOurs(what: string): UserError {
    return new UserError(`${this.url.origin} answered with ${what}. Is it a balancer's admin address?`);
  }

  private async send(method: string, path: string, call: AdminCall): Promise<IncomingMessage> {
    const {
      query = {},
      body,
      timeout = method === 'GET' ? READ_MILLISECONDS : CHANGE_MILLISECONDS,
      signal,
    } = call;
    const url = new URL(this.url.pathname.replace(/\/$/, '') + path, this.url);
    for (const [key, value] of Object.entries(query))
      if (value !== undefined) url.searchParams.set(key, `${value}`);
    const headers = {
      ...(this.token !== undefined && { authorization: `Bearer ${this.token}` }),
      ...(body !== undefined && { 'content-type': 'application/json' }),
    };
    const { request } = url.protocol === 'https:' ? await import('node:https') : await import('node:http');
    return new Promise((resolve, reject) => {
      const sent = request(url, { method, headers, ca: this.ca, timeout, signal, agent: false }, resolve);
      sent.on('timeout', () => sent.destroy(new Error(`no answer in ${timeout / 1000} s`)));
      sent.on('error', ({ code, message }: NodeJS.ErrnoException) => {
        const advice = /CERT|SIGNATURE/.test(code ?? '')
          ? 'Give its certificate with --ca-file, and use a name that is in it'
          : 'Is the balancer running, with the admin plugin? --admin names another address';
        reject(new UserError(`cannot reach ${url.origin} (${code ?? message}). ${advice}`));
      });
      sent.end(body === undefined ? undefined : JSON.stringify(body));
    });
  }
}

async function optionsInConfig(
  context: CommandContext,
  path: string,
  shard: string | undefined,
): Promise<AdminOptions | undefined> {
  const config = (await context.readConfig(path)).configFor('admin', shard);
  const admin = config.plugins.find(({ definition }) => definition.name === 'admin');
  return admin && locateAdminFiles(config, admin.options as AdminOptions);
}

/** A user who may not read the token's file can still use the routes that need less. */
function ifReadable(context: CommandContext, read: () => string | undefined): string | undefined {
  try {
    return read();
  } catch (error) {
    context.log.warn(messageOf(error));
    return undefined;
  }
}

function parseUrl(given: string): URL {
  const address = given.trim().replace(/^(\d+)$/, '127.0.0.1:$1');
  const whole = address.includes('://') ? address : `http://${address}`;
  const { data, error } = schemas.url.safeParse(whole);
  if (data) return new URL(data);
  throw new UserError(
    `the admin address: ${error?.issues[0].message}. An example is http://${DEFAULT_LISTEN}`,
  );
}

function clientFor(
  context: CommandContext,
  address: string | undefined,
  flags: AdminFlags,
  options?: AdminOptions,
): AdminClient {
  const own = options && urlOf(options).replace('//0.0.0.0:', '//127.0.0.1:').replace('//[::]:', '//[::1]:');
  const ca = flags.caFile ?? (process.env.MAGLEV_ADMIN_CA_FILE || options?.tls?.certFile);
  return new HttpClient(
    parseUrl(address ?? own ?? DEFAULT_LISTEN),
    readToken(flags) ??
      (options && ifReadable(context, () => readToken(options))) ??
      ifReadable(context, () => readOnlyTokenOf(options ?? {})),
    ca === undefined ? undefined : readNamedFile(ca, 'certificate'),
  );
}

/** Several balancers may share a machine, and a command must not act on the wrong one. */
async function runsConfig(client: AdminClient, path: string, shard: string | undefined): Promise<boolean> {
  try {
    const status = await client.json<Status>('GET', '/api/status', { query: { limit: 0 } });
    return status.shard === shard && (await realpath(status.config.file)) === (await realpath(path));
  } catch {
    return false;
  }
}

/** Flags come first, then the environment, then the config. */
export async function adminClient(flags: AdminFlags, context: CommandContext): Promise<AdminClient> {
  const address =
    flags.admin ?? (flags.config === undefined ? process.env.MAGLEV_ADMIN || undefined : undefined);
  // This folder's config is not about a balancer at another address, which must not be sent its token.
  const path = flags.config ?? (address === undefined ? await context.findConfig() : undefined);
  if (path === undefined) return clientFor(context, address, flags);
  let options: AdminOptions | undefined;
  try {
    options = await optionsInConfig(context, path, flags.shard);
  } catch (thrown) {
    // The balancer still runs the config as it was, and this may be just when it is needed.
    const error = thrown instanceof UserError ? thrown : new UserError(`${path}: ${messageOf(thrown)}`);
    const client = clientFor(context, address, flags);
    if (address === undefined && !(await runsConfig(client, path, flags.shard))) {
      error.message +=
        '\nSo the config cannot say where the balancer listens. To reach it all the same, give its address, ' +
        `as in --admin ${DEFAULT_LISTEN}, and any token with --token-file or $${TOKEN_VARIABLE}`;
      throw error;
    }
    context.log.warn(
      `using ${client.url.origin}, since the config cannot be read: ${error.message.split('\n')[0]}`,
    );
    return client;
  }
  return clientFor(context, address, flags, options);
}
