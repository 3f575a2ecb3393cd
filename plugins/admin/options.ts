import {
  type Address,
  type Config,
  locateFiles,
  parseAddress,
  readNamedFile,
  schemas,
  UserError,
  z,
} from 'maglev-lb';

export const DEFAULT_LISTEN = '127.0.0.1:9464';
export const TOKEN_VARIABLE = 'MAGLEV_ADMIN_TOKEN';
const READ_ONLY_VARIABLE = 'MAGLEV_ADMIN_READ_ONLY_TOKEN';
export const HOW_TO_SET_TOKEN = `Set the admin plugin's token or tokenFile, or $${TOKEN_VARIABLE}`;

export const SAME_TOKENS = 'the read-only token is the same as the token. Make another';

export interface Listen {
  readonly host: string;
  readonly port: number;
  readonly loopback: boolean;
}

function isLoopback({ family, bytes, text }: Address): boolean {
  return family === 4 ? bytes[0] === 127 : text === '::1';
}

function readListen(text: string): Listen | undefined {
  const [, bracketed, plain, digits] = /^(?:(?:\[(.+)\]|([^:]+)):)?(\d{1,5})$/.exec(text) ?? [];
  const port = Number(digits);
  if (!(port <= 65_535)) return undefined;
  if (/^0\d/.test(digits)) throw new UserError('the port has a leading zero. Remove it');
  const host = bracketed ?? plain ?? 'localhost';
  const address = parseAddress(host.toLowerCase() === 'localhost' ? '127.0.0.1' : host);
  return address && { host: address.text, port, loopback: isLoopback(address) };
}

/** What fits in an HTTP header. No message repeats it. */
const TOKEN = /^[!-~]{1,1024}$/;
const TOKEN_FORM = 'must be 1 to 1,024 ASCII characters, with no spaces';
const secret = z.string({ error: TOKEN_FORM }).trim().regex(TOKEN, TOKEN_FORM);
const path = z.string().trim().min(1);

export const optionsSchema = z
  .strictObject({
    listen: schemas
      .scalar<Listen, string | number>('an address and a port, such as "127.0.0.1:9464"', readListen)
      .prefault(DEFAULT_LISTEN),
    token: secret.optional(),
    tokenFile: path.optional(),
    readOnlyToken: secret.optional(),
    readOnlyTokenFile: path.optional(),
    tls: z.strictObject({ certFile: path, keyFile: path }).optional(),
    hosts: schemas.oneOrMany(schemas.name).default([]),
  })
  .refine(({ token, tokenFile }) => token === undefined || tokenFile === undefined, {
    error: 'has both token and tokenFile. Keep one',
  })
  .refine(({ readOnlyToken, readOnlyTokenFile }) => !(readOnlyToken && readOnlyTokenFile), {
    error: 'has both readOnlyToken and readOnlyTokenFile. Keep one',
  })
  .refine(({ token, readOnlyToken }) => token === undefined || token !== readOnlyToken, {
    error: SAME_TOKENS,
  });

export type AdminOptions = z.output<typeof optionsSchema>;

export function locateAdminFiles(config: Config, options: AdminOptions): AdminOptions {
  const tls = options.tls && locateFiles(config, options.tls, ['certFile', 'keyFile']);
  return locateFiles(config, { ...options, tls }, ['tokenFile', 'readOnlyTokenFile']);
}

/** A secret that is given, is in a file, or else is in the environment. */
function readSecret(what: string, variable: string, given?: string, file?: string): string | undefined {
  const saved = file === undefined ? undefined : readNamedFile(file, `${what} file`);
  const text = (given ?? saved?.toString() ?? (process.env[variable] || undefined))?.trim();
  if (text === undefined || TOKEN.test(text)) return text;
  const where = file ?? (given === undefined ? `$${variable}` : undefined);
  throw new UserError(`the ${what}${where === undefined ? '' : ` in ${where}`} ${TOKEN_FORM}`);
}

export function readToken({ token, tokenFile }: Partial<AdminOptions>): string | undefined {
  return readSecret('token', TOKEN_VARIABLE, token, tokenFile);
}

export function readOnlyTokenOf({
  readOnlyToken,
  readOnlyTokenFile,
}: Partial<AdminOptions>): string | undefined {
  return readSecret('read-only token', READ_ONLY_VARIABLE, readOnlyToken, readOnlyTokenFile);
}

export function urlOf({ listen, tls }: Pick<AdminOptions, 'listen' | 'tls'>): string {
  const host = listen.host.includes(':') ? `[${listen.host}]` : listen.host;
  return `${tls ? 'https' : 'http'}://${host}:${listen.port}`;
}

/** An address and a port to listen on, as the `listen` option takes them. */
export const listenAddressSchema = optionsSchema.shape.listen.unwrap();
