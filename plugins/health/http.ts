// The http and https checks.
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { isIPv6, type Socket } from 'node:net';
import {
  checkServerIdentity,
  connect,
  createSecureContext,
  type PeerCertificate,
  type SecureContext,
} from 'node:tls';
import { schemas, z } from 'maglev-lb';
import { type Authority, authorityAt, authorityOf } from './authority.ts';
import { type CheckTarget, defineCheckType } from './check-type.ts';
import { readReply } from './http-reply.ts';

/** A reply is cut off after this many bytes. */
const MOST_BYTES = 65_536;

const text = (pattern: RegExp, error: string): z.ZodString =>
  z.string().trim().max(4096).regex(pattern, error);

const statusRange = z.union([z.number(), z.string()]).transform((written, context) => {
  const [, first, last = first] = /^([1-5]\d\d)(?:\s*-\s*([1-5]\d\d))?$/.exec(`${written}`.trim()) ?? [];
  if (first <= last) return { first: Number(first), last: Number(last) };
  context.addIssue('must be a status such as 200, or a range such as "200-299"');
  return z.NEVER;
});

const httpShape = {
  path: text(
    /^\/[!-~]*$/,
    'must start with "/", and be ASCII with no spaces. Percent-encode the rest',
  ).default('/'),
  method: schemas.oneOf(['GET', 'HEAD', 'OPTIONS']).default('GET'),
  /** The Host header. The default is the address and port. */
  host: text(/^[\w.:[\]-]+$/, 'must be a host name, such as "www.example.com"').optional(),
  headers: z
    .record(z.string(), text(/^[ -~]*$/, 'must be ASCII text on one line'))
    .refine(
      (headers) => Object.keys(headers).every((name) => /^(?!(host|connection)$)[\w.-]+$/i.test(name)),
      'a name holds only letters, digits and "-", and is not Host or Connection. Set the key host instead',
    )
    .default({}),
  status: schemas
    .oneOrMany(statusRange)
    .refine((ranges) => ranges.length > 0, 'is empty. List the statuses that pass')
    .prefault('200-399'),
  /** Text that the body must hold. */
  expect: z.string().min(1).max(4096).optional(),
};

function isCertificate(pem: string): boolean {
  try {
    return new X509Certificate(pem).raw.length > 0;
  } catch {
    return false;
  }
}

const httpsShape = {
  ...httpShape,
  /** Whether the certificate must be trusted, and be for `host`. The default is true only with `ca`. */
  verify: schemas.boolean.optional(),
  ca: z
    .string()
    .refine(isCertificate, 'must be the text of a certificate in PEM, not a file name')
    .optional(),
};

type HttpOptions = z.output<z.ZodObject<typeof httpShape>>;

const hasBodyIfExpected = z.refine<HttpOptions>(({ method, expect }) => method !== 'HEAD' || !expect, {
  path: ['expect'],
  error: 'a reply to HEAD has no body. Use the method "GET"',
});

function authorityFor({ address, port }: CheckTarget, { host }: HttpOptions): Authority {
  return host === undefined ? authorityAt(address, port) : authorityOf(host);
}

function requestFor(target: CheckTarget, options: HttpOptions): string {
  const { method, path, headers } = options;
  const authority = authorityFor(target, options).header;
  let request = `${method} ${path} HTTP/1.1\r\nHost: ${authority}\r\nConnection: close\r\n`;
  for (const name in headers) request += `${name}: ${headers[name]}\r\n`;
  return `${request}${/\nuser-agent:/i.test(request) ? '' : 'User-Agent: maglev-lb\r\n'}\r\n`;
}

/** True if the reply passes, and false if more must come to tell. Throws if it fails. */
function passes(received: string, ended: boolean, { status, expect }: HttpOptions): boolean {
  const reply = readReply(received.slice(0, MOST_BYTES));
  if (reply) {
    if (!status.some(({ first, last }) => reply.status >= first && reply.status <= last))
      throw new Error(`status ${reply.status}`);
    if (expect === undefined || Buffer.from(reply.body, 'latin1').includes(expect)) return true;
    if (reply.complete || ended) throw new Error('the body lacks the expected text');
  }
  if (ended) throw new Error('the connection closed before a whole reply');
  if (received.length < MOST_BYTES) return false;
  throw new Error(`${reply ? 'the expected text is not' : 'the header does not end'} in the first 64 KiB`);
}

function exchange(socket: Socket, target: CheckTarget, options: HttpOptions): Promise<void> {
  return new Promise((resolve, reject) => {
    let received = '';
    const take = (chunk?: Buffer): void => {
      received += chunk?.toString('latin1') ?? '';
      try {
        if (passes(received, chunk === undefined, options)) resolve();
      } catch (error) {
        reject(error);
      }
    };
    socket.on('data', take).on('end', take).on('error', reject).write(requestFor(target, options));
  });
}

export const http = defineCheckType({
  name: 'http',
  options: z.strictObject(httpShape).check(hasBodyIfExpected),
  defaultPort: 80,
  canTunnel: true,
  run: async (target, options) => exchange(await target.connectTcp(), target, options),
});

/** Some versions of Node take an IPv6 address for a name, and so refuse a certificate that is for it. */
function checkSubject(subject: string, certificate: PeerCertificate): Error | undefined {
  if (isIPv6(subject) && new X509Certificate(certificate.raw).checkIP(subject)) return undefined;
  return checkServerIdentity(subject, certificate);
}

/** By a check's options. Making a context costs more than a handshake. */
const contexts = new WeakMap<object, SecureContext>();

export const https = defineCheckType({
  name: 'https',
  options: z.strictObject(httpsShape).check(hasBodyIfExpected),
  defaultPort: 443,
  canTunnel: true,
  async run(target, options) {
    const { ca, verify = ca !== undefined } = options;
    const secureContext = contexts.get(options) ?? createSecureContext({ ca });
    contexts.set(options, secureContext);
    const { subject, serverName } = authorityFor(target, options);
    const secure = connect({
      socket: await target.connectTcp(),
      secureContext,
      servername: serverName,
      // Node would refuse by closing with a FIN. The verdict is read below, before anything is sent.
      rejectUnauthorized: false,
      checkServerIdentity: (_, certificate) => checkSubject(subject, certificate),
    });
    await once(secure, 'secureConnect');
    if (verify && !secure.authorized) throw new Error(`certificate refused: ${secure.authorizationError}`);
    await exchange(secure, target, options);
  },
});
