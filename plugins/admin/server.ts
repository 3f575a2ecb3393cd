import { once } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { type Log, messageOf, readNamedFile, UserError } from '../../core/index.ts';
import { type Access, admit } from './guard.ts';
import { type AdminOptions, HOW_TO_SET_TOKEN, readToken, urlOf } from './options.ts';
import { Exchange } from './request.ts';
import { type AdminRoute, type AdminRoutes, HttpError } from './routes.ts';

const MOST_CONNECTIONS = 256;
/** A client that neither sends nor reads for this long is cut off, unless its handler is still at work. */
const IDLE_MILLISECONDS = 30_000;
/** How long the rest of a refused body is thrown away, so that its sender gets to read the answer. */
const LINGER_MILLISECONDS = 2000;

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

export class AdminServer implements AdminRoutes {
  readonly routes: AdminRoute[] = [];
  private server: Server | undefined;

  constructor(private readonly log: Log) {}

  add(route: AdminRoute): void {
    const name = `the admin route ${route.method} ${route.path}`;
    if (route.method !== 'GET' && !route.token) throw new UserError(`${name} must need the token`);
    if (this.routes.some(({ method, path }) => method === route.method && path === route.path)) {
      throw new UserError(`${name} is taken. Choose another path`);
    }
    this.routes.push(route);
  }

  /** Returns the URL that it listens on. */
  async listen(options: AdminOptions): Promise<string> {
    const { host, port, loopback } = options.listen;
    const access: Access = { token: readToken(options), loopback, hosts: options.hosts };
    if (!loopback && access.token === undefined) {
      throw new UserError(`listening on ${host} needs a token. ${HOW_TO_SET_TOKEN}`);
    }
    const server = await createServer(options);
    const serve = (request: IncomingMessage, response: ServerResponse): void => {
      for (const [name, value] of HEADERS) response.setHeader(name, value);
      this.answer(request, response, access).catch((error) => this.refuse(request, response, error));
    };
    server.maxConnections = MOST_CONNECTIONS;
    server.setTimeout(IDLE_MILLISECONDS).on('request', serve).on('checkContinue', serve);
    // A start that fails later must still let the process end.
    server.listen(port, host).unref();
    await once(server, 'listening').catch(({ code }: NodeJS.ErrnoException) => {
      const advice = code === 'EADDRINUSE' ? 'Is another balancer running? If so, give' : 'Give';
      throw new UserError(`cannot listen on ${urlOf(options)} (${code}). ${advice} listen another value`);
    });
    this.server = server.on('error', (error) => this.log.warn(`the admin server: ${error.message}`));
    return urlOf({ ...options, listen: { host, loopback, port: (server.address() as AddressInfo).port } });
  }

  close(): void {
    this.server?.close().closeAllConnections();
  }

  private async answer(request: IncomingMessage, response: ServerResponse, access: Access): Promise<void> {
    const [, path, search] = /^([^?]*)(.*)$/s.exec(request.url ?? '') as RegExpExecArray;
    const method = request.method === 'HEAD' ? 'GET' : request.method;
    const here = this.routes.filter((route) => route.path === path);
    const route = here.find((each) => each.method === method);
    const authorized = admit(request, route?.token ?? false, access);
    if (here.length === 0) throw new HttpError(404, 'no such route. /api/openapi.json lists them');
    if (!route) {
      const allowed = here.map((each) => each.method).join(', ');
      response.setHeader('allow', allowed);
      throw new HttpError(405, `this route takes ${allowed}`);
    }
    response.on('timeout', () => {
      if (response.writableEnded || response.writableNeedDrain || !request.complete) response.destroy();
    });
    const result = await route.handle(new Exchange(request, response, search, authorized));
    if (response.headersSent) response.end();
    else sendJson(response, 200, result);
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
