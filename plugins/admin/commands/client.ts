// How commands reach a running balancer's admin API.
import { realpath } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import type { Command } from 'commander';
import type { Config } from '../../../core/config/model.ts';
import { schemas } from '../../../core/config/values.ts';
import { messageOf, UserError } from '../../../platform/errors.ts';
import { oneLine } from '../../../platform/wording.ts';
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
import { findConfigFile } from '../../../runtime/config/load.ts';
import { readNamedFile } from '../../../runtime/config/named-file.ts';
import { ConfigError } from '../../../runtime/config/problems.ts';
import { shardOption } from '../../../cli/options.ts';

export interface AdminFlags {
  readonly admin?: string;
  readonly token?: string;
  readonly tokenFile?: string;
  readonly caFile?: string;
  readonly config?: string;
  readonly shard?: string;
}

export interface Call {
  readonly query?: Readonly<Record<string, string | number | undefined>>;
  /** Sent as JSON. */
  readonly body?: unknown;
  /** Milliseconds of silence before giving up: 10 s by default, and 0 for never. */
  readonly timeout?: number;
  readonly signal?: AbortSignal;
}

/** Adds the flags of `AdminFlags`. A command that takes the config as an argument passes `config: false`. */
export function withAdminOptions(command: Command, { config = true } = {}): Command {
  command
    .option('--admin <url>', `the admin API (default: $MAGLEV_ADMIN, the config's, or ${DEFAULT_LISTEN})`)
    .option('--token <token>', `its token (default: $${TOKEN_VARIABLE}, or the config's)`)
    .option('--token-file <file>', 'a file that holds the token, which keeps it out of ps')
    .option('--ca-file <file>', 'the certificate to trust for https (default: $MAGLEV_ADMIN_CA_FILE)');
  if (!config) return command;
  return command
    .option(
      '--config <file>',
      'the config that names the admin API (default: maglev.config.* in this folder)',
    )
    .addOption(shardOption());
}

/** An answer other than success. */
export class AdminError extends UserError {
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

export class AdminClient {
  constructor(
    readonly url: URL,
    readonly token: string | undefined,
    private readonly ca: Buffer | undefined,
  ) {}

  /** The body of a successful answer, as it arrives. */
  async stream(method: string, path: string, call: Call = {}): Promise<IncomingMessage> {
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

  async json<Answer>(method: string, path: string, call: Call = {}): Promise<Answer> {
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

  private async send(method: string, path: string, call: Call): Promise<IncomingMessage> {
    const { query = {}, body, timeout = 10_000, signal } = call;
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

function adminIn({ plugins }: Config): Config['plugins'][number] | undefined {
  return plugins.find(({ definition }) => definition.name === 'admin');
}

/** A config that is being edited may be wrong elsewhere, and still say where the balancer listens. */
async function optionsInConfig(path: string, shard: string | undefined): Promise<AdminOptions | undefined> {
  const { readSource, resolveSource } = await import('../../load.ts');
  const source = await readSource(path);
  let config: Config;
  try {
    ({ config } = resolveSource(source, shard));
  } catch (error) {
    if (!(error instanceof ConfigError && error.partial) || error.partial.config.shard !== shard) throw error;
    ({ config } = error.partial);
    if (!adminIn(config) && error.problems.some(({ path }) => path.includes('plugins'))) throw error;
  }
  const admin = adminIn(config);
  return admin && locateAdminFiles(config, admin.options as AdminOptions);
}

function warn(message: string): void {
  process.stderr.write(`warning: ${oneLine(message)}\n`);
}

/** A user who may not read the token's file can still use the routes that need less. */
function ifReadable(read: () => string | undefined): string | undefined {
  try {
    return read();
  } catch (error) {
    warn(messageOf(error));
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

function clientFor(address: string | undefined, flags: AdminFlags, options?: AdminOptions): AdminClient {
  const own = options && urlOf(options).replace('//0.0.0.0:', '//127.0.0.1:').replace('//[::]:', '//[::1]:');
  const ca = flags.caFile ?? (process.env.MAGLEV_ADMIN_CA_FILE || options?.tls?.certFile);
  return new AdminClient(
    parseUrl(address ?? own ?? DEFAULT_LISTEN),
    readToken(flags) ??
      (options && ifReadable(() => readToken(options))) ??
      ifReadable(() => readOnlyTokenOf(options ?? {})),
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
export async function adminClient(flags: AdminFlags): Promise<AdminClient> {
  const address =
    flags.admin ?? (flags.config === undefined ? process.env.MAGLEV_ADMIN || undefined : undefined);
  // This folder's config is not about a balancer at another address, which must not be sent its token.
  const path = flags.config ?? (address === undefined ? findConfigFile() : undefined);
  if (path === undefined) return clientFor(address, flags);
  let options: AdminOptions | undefined;
  try {
    options = await optionsInConfig(path, flags.shard);
  } catch (thrown) {
    // The balancer still runs the config as it was, and this may be just when it is needed.
    const error = thrown instanceof UserError ? thrown : new UserError(`${path}: ${messageOf(thrown)}`);
    const client = clientFor(address, flags);
    if (address === undefined && !(await runsConfig(client, path, flags.shard))) {
      error.message +=
        '\nSo the config cannot say where the balancer listens. To reach it all the same, give its address, ' +
        `as in --admin ${DEFAULT_LISTEN}, and any token with --token-file or $${TOKEN_VARIABLE}`;
      throw error;
    }
    warn(`using ${client.url.origin}, since the config cannot be read: ${error.message.split('\n')[0]}`);
    return client;
  }
  return clientFor(address, flags, options);
}
