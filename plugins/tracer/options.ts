import { readNamedFile, schemas, UserError, z } from 'maglev-lb';
import { MOST_A_SECOND } from './spotter.ts';

const KEY_VARIABLE = 'MAGLEV_TRACE_KEY';
/** A captured mark lets anyone test guesses at leisure. */
const SHORTEST_KEY = 16;
const TOO_SHORT = `must have at least ${SHORTEST_KEY} characters. Make one with "openssl rand -hex 32"`;

export const optionsSchema = z
  .strictObject({
    /** The addresses and prefixes to which reports may go. */
    receivers: schemas
      .oneOrMany(schemas.prefix)
      .refine((list) => list.length > 0, 'is empty. List the hosts that run maglev trace'),
    /** This balancer in reports. The default is the host's name. */
    name: schemas.name.optional(),
    /** The most reports in a second. */
    rate: schemas.integer(1, MOST_A_SECOND).default(50),
    /** Signs reports, and has marks without its signature ignored. */
    key: z.string({ error: TOO_SHORT }).trim().min(SHORTEST_KEY, TOO_SHORT).optional(),
    keyFile: z.string().trim().min(1).optional(),
  })
  .refine(({ key, keyFile }) => key === undefined || keyFile === undefined, {
    error: 'has both key and keyFile. Keep one',
  });

export type TracerOptions = z.output<typeof optionsSchema>;

/** The key in the options, in their file, or else in the environment. */
export function readKey({ key, keyFile }: Pick<TracerOptions, 'key' | 'keyFile'>): string | undefined {
  const found = (
    key ??
    (keyFile === undefined
      ? process.env[KEY_VARIABLE] || undefined
      : readNamedFile(keyFile, 'key file').toString())
  )?.trim();
  if (found === undefined || found.length >= SHORTEST_KEY) return found;
  throw new UserError(`the key in ${keyFile ?? `$${KEY_VARIABLE}`} ${TOO_SHORT}`);
}
