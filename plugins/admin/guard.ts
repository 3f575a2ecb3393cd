// Decides who may use a route.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import { HOW_TO_SET_TOKEN } from './options.ts';
import { HttpError } from './routes.ts';

export interface Access {
  readonly token: string | undefined;
  readonly loopback: boolean;
  /** Names for this server, besides `localhost` and IP addresses. */
  readonly hosts: readonly string[];
}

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
function isOurName(host: string | undefined, { hosts }: Access): boolean {
  if (host === undefined) return true;
  const name = host.toLowerCase().replace(/:\d*$/, '');
  if (name === 'localhost' || isIP(name.replace(/^\[(.*)\]$/, '$1')) !== 0) return true;
  return hosts.some((allowed) => allowed.toLowerCase() === name);
}

/** Throws unless the request may go on. Returns whether it carried the token. */
export function admit(request: IncomingMessage, needsToken: boolean, access: Access): boolean {
  if (isFromAnotherOrigin(request))
    throw new HttpError(403, 'a page from another origin cannot use this API');
  const offered = offeredToken(request);
  if (offered !== undefined && access.token !== undefined) {
    if (sameSecret(offered, access.token)) return true;
    throw new HttpError(401, 'the token is wrong');
  }
  if (needsToken || !access.loopback) {
    throw new HttpError(
      401,
      access.token === undefined
        ? `this needs a token, and the balancer has none. ${HOW_TO_SET_TOKEN}, and restart it`
        : 'this needs the token. Send it as "Authorization: Bearer TOKEN"',
    );
  }
  if (!isOurName(request.headers.host, access)) {
    throw new HttpError(
      403,
      "this host name is not known. Use localhost, or add it to the admin plugin's hosts",
    );
  }
  return false;
}
