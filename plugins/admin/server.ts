import { once } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { type Log, messageOf, readNamedFile, UserError } from 'maglev-lb';
import { Connections } from './connections.ts';
import { admit, type Rules } from './guard.ts';
import {
  type AdminOptions,
  HOW_TO_SET_TOKEN,
  readOnlyTokenOf,
  readToken,
  SAME_TOKENS,
  urlOf,
} from './options.ts';
import { Bodies, Exchange } from './request.ts';
import { parametersIn, RouteTable } from './route-table.ts';
import { type AdminRoute, type AdminRoutes, HttpError } from './routes.ts';

/** A client that neither sends nor reads for this long is cut off, unless its handler is still at work. */
const IDLE_MILLISECONDS = 30_000;
/** How long the rest of a refused body is thrown away, so that its sender gets to read the answer. */
const LINGER_MILLISECONDS = 2000;

/** Routes that the released API promises even while no plugin serves them. They need the token, and answer 409. */
const UNSERVED = new Map([['/api/flows', 'no flows are tracked, since the conntrack plugin is off']]);

const HEADERS = Object.entries({
  'cache-control': 'no-store',
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
});

function sendJson(response: ServerResponse, status: number, value: unknown): void {
  response.statusCode = status;
  response.setHeader('content-type', 'application/json; charset=utf-8');
  response.end(`${JSON.stringify(value ?? {})}\n`);
}

async function createServer({ tls }: AdminOptions): Promise<Server> {
  if (!tls) return (await import('node:http')).createServer();
  const pair = { cert: readNamedFile(tls.certFile, 'certificate'), key: readNamedFile(tls.keyFile, 'key') };
  try {
    return (await import('node:https')).createServer({ ...pair, handshakeTimeout: IDLE_MILLISECONDS });
  } catch (error) {
    throw new UserError(`tls needs a certificate and its key, both in PEM: ${messageOf(error)}`);
  }
}

function rulesOf(options: AdminOptions): Rules {
  const { host, loopback } = options.listen;
  const [token, readOnlyToken] = [readToken(options), readOnlyTokenOf(options)];
  if (!loopback && (token ?? readOnlyToken) === undefined)
    throw new UserError(`listening on ${host} needs a token. ${HOW_TO_SET_TOKEN}`);
  if (token !== undefined && token === readOnlyToken) throw new UserError(SAME_TOKENS);
  return { token, readOnlyToken, loopback, hosts: options.hosts };
}

export class AdminServer implements AdminRoutes {
  readonly table: RouteTable;
  private readonly connections = new Connections();
  private readonly bodies = new Bodies();
  private server: Server | undefined;

  constructor(private readonly log: Log) {
    this.table = new RouteTable(log);
  }

  get routes(): AdminRoute[] {
    return this.table.entries.map(({ route }) => route);
  }

  add(route: AdminRoute): void {
    this.table.add(route);
  }

  /** Returns the URL that it listens on. */
  async listen(options: AdminOptions): Promise<string> {
    const { host, port, loopback } = options.listen;
    const rules = rulesOf(options);
    const server = await createServer(options);
    this.serveOn(server, rules);
    // A start that fails later must still let the process end.
    server.listen(port, host).unref();
    await once(server, 'listening').catch(({ code }: NodeJS.ErrnoException) => {
      const advice = code === 'EADDRINUSE' ? 'Is another balancer running? If so, give' : 'Give';
      throw new UserError(`cannot listen on ${urlOf(options)} (${code}). ${advice} listen another value`);
    });
    this.server = server.on('error', (error) => this.log.warn(`the admin server: ${error.message}`));
    return urlOf({ ...options, listen: { host, loopback, port: (server.address() as AddressInfo).port } });
  }

  /** Answers the requests of a server, which need not listen on a socket. */
  serveOn(server: Server, rules: Rules): void {
    const serve = (request: IncomingMessage, response: ServerResponse): void => {
      for (const [name, value] of HEADERS) response.setHeader(name, value);
      this.answer(request, response, rules).catch((error) => this.refuse(request, response, error));
    };
    server.on('connection', (socket) => this.connections.add(socket));
    server.setTimeout(IDLE_MILLISECONDS).on('request', serve).on('checkContinue', serve);
  }

  close(): void {
    this.server?.close();
    this.connections.close();
  }

  private async answer(request: IncomingMessage, response: ServerResponse, rules: Rules): Promise<void> {
    const { connections, bodies } = this;
    if (!(await connections.turnOf(response))) return;
    const [, path, search] = /^([^?]*)(.*)$/s.exec(request.url ?? '') as RegExpExecArray;
    const method = request.method === 'HEAD' ? 'GET' : request.method;
    const here = this.table.at(path);
    const entry = here.find(({ route }) => route.method === method);
    const unserved = here.length === 0 ? UNSERVED.get(path) : undefined;
    const needsToken = unserved !== undefined || entry?.route.token;
    const access = admit(request, entry?.isOpen ? 'nothing' : needsToken ? 'token' : 'reader', rules);
    if (unserved) throw new HttpError(409, unserved);
    if (here.length === 0) throw new HttpError(404, 'no such route. /api/openapi.json lists them');
    if (!entry) {
      const allowed = [...new Set(here.map(({ route }) => route.method))].join(', ');
      response.setHeader('allow', allowed);
      throw new HttpError(405, `this route takes ${allowed}`);
    }
    if (access === 'full') connections.authorize(response);
    response.on('timeout', () => {
      if (response.writableEnded || response.writableNeedDrain || !request.complete) response.destroy();
    });
    const params = parametersIn(path, entry);
    const exchange = new Exchange(request, response, { search, params, access, bodies });
    try {
      const result = await entry.handle(exchange);
      if (response.headersSent) response.end();
      else sendJson(response, 200, result);
    } finally {
      exchange.finish();
    }
    if (response.writableLength > 0) connections.shedUnread();
  }

  private refuse(request: IncomingMessage, response: ServerResponse, error: unknown): void {
    if (response.destroyed) return;
    const status = error instanceof HttpError ? error.status : error instanceof UserError ? 400 : 500;
    if (status === 500) this.log.error(`an admin route failed: ${messageOf(error)}`, { url: request.url });
    if (response.headersSent) return void response.destroy();
    if (status === 401) {
      // Basic makes a browser ask for the token, as a password.
      response.setHeader('www-authenticate', `${request.url === '/' ? 'Basic' : 'Bearer'} realm="maglev"`);
    }
    const problems = error instanceof HttpError ? error.problems : [];
    sendJson(response, status, { error: messageOf(error), problems });
    if (!request.complete)
      setTimeout(() => request.complete || request.destroy(), LINGER_MILLISECONDS).unref();
  }
}
