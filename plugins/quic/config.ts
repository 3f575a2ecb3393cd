// The plugin's options and keys, and the rules between them.
import { type Config, configKey, type Member, type Report, schemas, z } from 'maglev-lb';
import type { Encoding } from './decoder.ts';

declare module 'maglev-lb' {
  interface VipKeys {
    /** Routes the VIP's UDP packets by their QUIC connection IDs. It needs the `quic` plugin. */
    quic?: boolean;
  }
  interface BackendKeys {
    /** What the backend writes into its QUIC connection IDs, in hexadecimal. It may have several. */
    serverId?: string | readonly string[];
  }
}

/** QUIC version 1 allows 20 bytes, and the first holds the config ID. */
const LONGEST_BLOCK = 19;
const SHORTEST_NONCE = 4;
const LONGEST_SERVER_ID = LONGEST_BLOCK - SHORTEST_NONCE;

/** Hexadecimal text, as lower-case digits alone. The value may be a secret, so no message repeats it. */
function hexadecimal(fewest: number, most: number, example: string): z.ZodType<string, string> {
  const bytes = fewest === most ? `${most}` : `${fewest} to ${most}`;
  const error = `must be ${bytes} bytes as hexadecimal text in quotes. ${example}`;
  return z
    .string({ error })
    .transform((text) => text.toLowerCase().replace(/^\s*0x|[\s:]/g, ''))
    .refine((digits) => new RegExp(`^([\\da-f]{2}){${fewest},${most}}$`).test(digits), error);
}

const encoding = z
  .strictObject({
    /** The top three bits of a connection ID. 7 is reserved for unroutable ones. */
    id: schemas.integer(0, 6).default(0),
    serverIdLength: schemas.integer(1, LONGEST_SERVER_ID),
    nonceLength: schemas.integer(SHORTEST_NONCE, LONGEST_BLOCK - 1),
    /** Without a key, the server ID is in plaintext. */
    key: hexadecimal(16, 16, 'Make one with: openssl rand -hex 16')
      .transform((digits) => Uint8Array.from(Buffer.from(digits, 'hex')))
      .optional(),
  })
  .refine(
    ({ serverIdLength, nonceLength }) => serverIdLength + nonceLength <= LONGEST_BLOCK,
    `serverIdLength and nonceLength add up to more than ${LONGEST_BLOCK}. Shorten one`,
  );

export const options = z.strictObject({
  configs: z
    .array(encoding)
    .min(1, 'is empty. Give the config that the servers use')
    .refine(
      (configs) => new Set(configs.map(({ id }) => id)).size === configs.length,
      'two configs have the same id. Give each its own, from 0 to 6',
    ),
});

export const usesQuic = configKey('vip', 'quic', schemas.boolean.default(false));
export const serverIds = configKey(
  'backend',
  'serverId',
  schemas.oneOrMany(hexadecimal(1, LONGEST_SERVER_ID, 'Write one like "0a01"')).default([]),
);

/** The key path of a member's server ID. */
function pathOf(config: Config, { pools, address }: Member): (string | number)[] {
  const places = pools.map((name) => {
    const backends = config.pools.get(name)?.backends ?? [];
    return { name, index: backends.findIndex((backend) => backend.address.text === address.text) };
  });
  const { name, index } = places.find((place) => place.index >= 0) ?? places[0];
  return ['pools', name, 'backends', index, 'serverId'];
}

/** What is wrong with each member's server IDs. */
function* faultsOf(members: readonly Member[], lengths: ReadonlySet<number>): Generator<[Member, string]> {
  const owners = new Map<string, Member>();
  for (const member of members) {
    for (const id of serverIds.of(member)) {
      const owner = owners.get(id) ?? member;
      owners.set(id, owner);
      if (owner !== member) {
        yield [member, `"${id}" also belongs to ${JSON.stringify(owner.name)}. Give each backend its own`];
      } else if (!lengths.has(id.length / 2)) {
        const digits = [...lengths].map((length) => 2 * length).join(' or ');
        yield [member, `"${id}" fits the serverIdLength of no config. Give it ${digits} digits`];
      }
    }
  }
}

/** Finding where a backend was written takes a search, so a long list of faults is cut short. */
const MOST_FAULTS = 100;

export function checkServers(config: Config, encodings: readonly Encoding[], report: Report): void {
  const lengths = new Set(encodings.map(({ serverIdLength }) => serverIdLength));
  const seen = new Set<readonly Member[]>();
  let faults = 0;
  for (const { name, protocols, members } of config.vips.filter(usesQuic.of)) {
    const path = ['vips', name, 'quic'];
    if (!protocols.includes('udp')) report.error(path, 'QUIC runs over UDP. Add "udp" to the protocol');
    if (seen.has(members)) continue;
    seen.add(members);
    for (const [member, fault] of faultsOf(members, lengths)) {
      if (++faults > MOST_FAULTS) return;
      report.error(pathOf(config, member), fault);
    }
    const without = members.find((member) => serverIds.of(member).length === 0);
    if (without) {
      const backend = JSON.stringify(without.name);
      report.warn(path, `the backend ${backend} has no serverId, so its connections cannot migrate. Add one`);
    }
  }
}
