import { type Config, locateFiles, schemas, z } from 'maglev-lb';

export const DEFAULT_KEY = '/maglev/config';

const path = z.string().trim().min(1);

export const optionsSchema = z
  .strictObject({
    endpoints: schemas
      .oneOrMany(schemas.url)
      .refine((urls) => urls.length > 0, 'is empty. List one, such as "http://127.0.0.1:2379"'),
    key: schemas.name.default(DEFAULT_KEY),
    /** The last good copy. */
    cacheFile: path.optional(),
    user: schemas.name.optional(),
    // No message may quote it.
    password: z.string({ error: 'must be text. Put it in quotes' }).optional(),
    tls: z
      .strictObject({ caFile: path.optional(), certFile: path.optional(), keyFile: path.optional() })
      .refine(({ certFile, keyFile }) => !certFile === !keyFile, 'needs certFile and keyFile together')
      .optional(),
    /** For one request to one endpoint. */
    timeout: schemas.duration.refine((ms) => ms >= 100, 'is too short. Use at least "100ms"').prefault('3s'),
  })
  .refine(
    ({ user, password }) => (user === undefined) === (password === undefined),
    'needs user and password together',
  )
  .refine(({ tls, endpoints }) => !tls || endpoints.every((url) => url.startsWith('https:')), {
    path: ['endpoints'],
    error: 'has a URL that would not use tls. Write https://',
  });

export type EtcdOptions = z.output<typeof optionsSchema>;

export function locateEtcdFiles(config: Config, options: EtcdOptions): EtcdOptions {
  const tls = options.tls && locateFiles(config, options.tls, ['caFile', 'certFile', 'keyFile']);
  return locateFiles(config, { ...options, tls }, ['cacheFile']);
}
