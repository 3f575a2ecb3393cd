import { type Address, schemas, z } from 'maglev-lb';
import { MAX_TTL } from './ip-options.ts';
import type { PeerSettings } from './peer.ts';
import { routerIdOf } from './router-id.ts';

const UINT32 = 2 ** 32 - 1;
/** With these limits, the attributes fill at most two thirds of an UPDATE. */
const MOST_COMMUNITIES = 128;
const MOST_PREPENDS = 32;
const MOST_PEERS = 256;
const MOST_PREFIXES = 1024;

const wellKnownCommunities = new Map([
  ['graceful-shutdown', '65535:0'],
  ['blackhole', '65535:666'],
  ['no-export', '65535:65281'],
  ['no-advertise', '65535:65282'],
  ['no-export-subconfed', '65535:65283'],
]);

/** Text that holds `count` numbers up to `most`, joined by colons. */
function numbers(count: number, most: number, error: string, names = new Map<string, string>()) {
  return z.string({ error }).transform((input, context) => {
    const text = input.trim().toLowerCase().replaceAll('_', '-');
    const parts = (names.get(text) ?? text).split(':').map((part) => part.trim());
    const isNumber = (part: string): boolean => /^\d+$/.test(part) && Number(part) <= most;
    if (parts.length === count && parts.every(isNumber)) return parts.map(Number);
    context.issues.push({ code: 'custom', input, message: error });
    return z.NEVER;
  });
}

const community = numbers(
  2,
  0xffff,
  `must be two numbers up to 65535, such as "65001:100", or one of ${[...wellKnownCommunities.keys()].join(', ')}`,
  wellKnownCommunities,
).transform(([high, low]) => high * 0x10000 + low);

const largeCommunity = numbers(3, UINT32, `must be three numbers up to ${UINT32}, such as "65001:1:100"`);

function listOf<Item extends z.ZodType>(item: Item, most: number, what: string) {
  return z.array(item).max(most, `is past the limit of ${most} ${what}`);
}

function isUnicast({ family, bytes }: Address): boolean {
  return bytes.some((byte) => byte !== 0) && bytes[0] < (family === 4 ? 224 : 255);
}

const hostAddress = schemas.address
  .refine(isUnicast, 'must be the address of one host')
  .refine(
    ({ text }) => !/^fe[89ab].:/.test(text),
    'is link-local, which is not supported. Use a global address',
  );

const asn = schemas
  .integer(1, UINT32)
  .refine(
    (value) => value !== 23456,
    'is AS_TRANS, which only stands in for another. Give the real AS number',
  );

const bfdTimers = z.strictObject({
  interval: schemas.durationBetween('10ms', '60s').default(200),
  multiplier: schemas.integer(1, 255).default(3),
});

/** Set for all peers, or for one, whose value replaces the shared one. */
const shared = {
  holdTime: schemas.duration
    .refine((ms) => ms === 0 || (ms >= 3000 && ms <= 65_535_000), 'must be from 3s to 65535s, or 0s for none')
    .optional(),
  localAddress: hostAddress.optional(),
  nextHop: schemas
    .oneOrMany(hostAddress)
    .refine(
      (hops) => new Set(hops.map((hop) => hop.family)).size === hops.length,
      'takes one address of each family',
    )
    .optional(),
  // No message may quote it.
  password: z
    .string({ error: 'must be text. Put it in quotes' })
    .refine((text) => text !== '' && Buffer.byteLength(text) <= 80, 'must be 1 to 80 bytes long')
    .optional(),
  /** The most hops to the peer. */
  multihop: z.union([schemas.integer(1, MAX_TTL), schemas.boolean]).optional(),
  ttlSecurity: schemas.boolean.optional(),
  bfd: z.union([schemas.boolean.transform((on) => on && bfdTimers.parse({})), bfdTimers]).optional(),
  communities: listOf(community, MOST_COMMUNITIES, 'communities').optional(),
  largeCommunities: listOf(largeCommunity, MOST_COMMUNITIES, 'large communities').optional(),
  med: schemas.integer(0, UINT32).optional(),
  localPreference: schemas.integer(0, UINT32).optional(),
  prepend: schemas.integer(0, MOST_PREPENDS).optional(),
};

export const bgpPeerSchema = z.strictObject({
  address: hostAddress,
  asn,
  port: schemas.port.default(179),
  ...shared,
});

export const optionsSchema = z.strictObject({
  asn,
  routerId: schemas.address
    .refine(
      ({ family, text }) => family === 4 && text !== '0.0.0.0',
      'must be an IPv4 address other than 0.0.0.0',
    )
    .optional(),
  peers: listOf(bgpPeerSchema, MOST_PEERS, 'peers'),
  aggregates: listOf(schemas.prefix, MOST_PREFIXES, 'prefixes').default([]),
  ownPrefixes: listOf(schemas.prefix, MOST_PREFIXES, 'prefixes').default([]),
  drainTime: schemas.duration.optional(),
  ...shared,
});

export type Options = z.output<typeof optionsSchema>;

/** RFC 8092 forbids sending a large community twice. */
function distinct<Value>(values: readonly Value[] = []): Value[] {
  return [...new Map(values.map((value) => [String(value), value])).values()];
}

/** Each peer with the shared options and the defaults filled in. */
export function peerSettings(options: Options): PeerSettings[] {
  return options.peers.map((own) => {
    const get = <Key extends keyof typeof shared>(key: Key) => own[key] ?? options[key];
    const multihop = get('multihop') ?? false;
    const bfd = get('bfd');
    // As on routers, an internal peer may be anywhere, and an external one must be a neighbour.
    const anywhere = multihop === true || (own.asn === options.asn && !get('ttlSecurity'));
    return {
      connection: {
        address: own.address,
        port: own.port,
        localAddress: [own.localAddress, options.localAddress].find(
          (one) => one?.family === own.address.family,
        ),
        password: get('password'),
        hops: typeof multihop === 'number' ? multihop : anywhere ? MAX_TTL : 1,
        ttlSecurity: get('ttlSecurity') ?? false,
      },
      session: {
        asn: options.asn,
        routerId: options.routerId && routerIdOf(options.routerId),
        holdSeconds: Math.floor((get('holdTime') ?? 30_000) / 1000),
        peerAsn: own.asn,
      },
      policy: {
        communities: distinct(get('communities')),
        largeCommunities: distinct(get('largeCommunities')),
        med: get('med'),
        localPreference: get('localPreference') ?? 100,
        prepend: get('prepend') ?? 0,
      },
      nextHops: get('nextHop') ?? [],
      bfd: bfd ? { ...bfd, multihop: multihop !== false && multihop !== 1 } : undefined,
    };
  });
}
