// Decides who may use a route.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import { HOW_TO_SET_TOKEN } from './options.ts';
import { HttpError } from './routes.ts';

export interface Rules {
  readonly token: string | undefined;
  readonly readOnlyToken: string | undefined;
  readonly loopback: boolean;
  /** Names for this server, besides `localhost` and IP addresses. */
  readonly hosts: readonly string[];
}

/** Which token a request carried. One that carried none is `local` on loopback, and otherwise a `stranger`. */
export type Access = 'full' | 'read-only' | 'local' | 'stranger';

/** Compares digests, so that the time taken shows neither the token nor its length. */
function sameSecret(a: string, b: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(a), digest(b));
}

function offeredToken({ headers, method }: IncomingMessage): string | undefined {
  if (headers.authorization === undefined) return undefined;
  const [, scheme = '', value] = /^(\S+) +(\S+)$/.exec(headers.authorization) ?? [];
  if (scheme.toLowerCase() === 'bearer') return value;
  // A browser repeats a password unasked, so one is good for reading alone.
  if (scheme.toLowerCase() !== 'basic' || (method !== 'GET' && method !== 'HEAD')) return '';
  const pair = Buffer.from(value, 'base64').toString();
  return pair.slice(pair.indexOf(':') + 1);
}

function isFromAnotherOrigin({ headers, url }: IncomingMessage): boolean {
  const { origin, host } = headers;
  if (origin !== undefined) return origin.toLowerCase().replace(/^https?:\/\//, '') !== host?.toLowerCase();
  const followsLinkToDashboard = url === '/' && headers['sec-fetch-dest'] === 'document';
  return /^(cross|same)-site$/.test(String(headers['sec-fetch-site'])) && !followsLinkToDashboard;
}

/** A page whose own name has been pointed at loopback is of our origin, but its name gives it away. */
function isOurName(host: string | undefined, { hosts }: Rules): boolean {
  if (host === undefined) return true;
  const name = host.toLowerCase().replace(/:\d*$/, '');
  if (name === 'localhost' || isIP(name.replace(/^\[(.*)\]$/, '$1')) !== 0) return true;
  return hosts.some((allowed) => allowed.toLowerCase() === name);
}

function identify(request: IncomingMessage, { token, readOnlyToken, loopback }: Rules): Access | 'wrong' {
  const offered = offeredToken(request);
  if (offered === undefined || (token ?? readOnlyToken) === undefined) return loopback ? 'local' : 'stranger';
  if (token !== undefined && sameSecret(offered, token)) return 'full';
  return readOnlyToken !== undefined && sameSecret(offered, readOnlyToken) ? 'read-only' : 'wrong';
}

/** Throws unless the request may use a route that needs this much. */
export function admit(request: IncomingMessage, need: 'token' | 'reader' | 'nothing', rules: Rules): Access {
  if (isFromAnotherOrigin(request))
    throw new HttpError(403, 'a page from another origin cannot use this API');
  const access = identify(request, rules);
  const isMisnamed = access === 'local' && !isOurName(request.headers.host, rules);
  if (need === 'nothing') return access === 'wrong' || isMisnamed ? 'stranger' : access;
  if (access === 'wrong') throw new HttpError(401, 'the token is wrong');
  if (need === 'token' && rules.token === undefined)
    throw new HttpError(
      401,
      `this needs a token, and the balancer has none that may do it. ${HOW_TO_SET_TOKEN}, and restart it`,
    );
  if (need === 'token' && access === 'read-only')
    throw new HttpError(403, "the read-only token cannot do this. Use the balancer's main token");
  if (access === 'stranger' || (need === 'token' && access === 'local'))
    throw new HttpError(401, 'this needs the token. Send it as "Authorization: Bearer TOKEN"');
  if (isMisnamed) {
    throw new HttpError(
      403,
      "this host name is not known. Use localhost, or add it to the admin plugin's hosts",
    );
  }
  return access;
}
