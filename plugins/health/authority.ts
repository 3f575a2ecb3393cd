// What the key `host` of an http or https check means in the request and in the handshake.
import { isIP, isIPv6 } from 'node:net';
import type { Address } from 'maglev-lb';

export interface Authority {
  /** The Host header. An IPv6 address has brackets there (RFC 9110 section 7.2, RFC 3986 section 3.2.2). */
  readonly header: string;
  /** What the certificate must be for. */
  readonly subject: string;
  /** It has no port and no final dot, and is never an address (RFC 6066 section 3). */
  readonly serverName: string | undefined;
}

/** A bare IPv6 address has no port, since its last group could not be told from one. */
export function authorityOf(host: string): Authority {
  const header = isIPv6(host) ? `[${host}]` : host;
  const name = header
    .replace(/:\d*$/, '')
    .replace(/^\[(.*)\]$/, '$1')
    .replace(/\.+$/, '')
    .toLowerCase();
  return { header, subject: name, serverName: isIP(name) || name === '' ? undefined : name };
}

/** For a check with no `host`. */
export function authorityAt({ family, text }: Address, port: number): Authority {
  return { header: `${family === 6 ? `[${text}]` : text}:${port}`, subject: text, serverName: undefined };
}
