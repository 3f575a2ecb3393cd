// The fields of each part of a config that hold plain values. Names and references are read elsewhere.
import { z } from 'zod';
import { limits } from '../../core/config/limits.ts';
import type { PortRange } from '../../platform/address.ts';
import { type Address, parseAsWritten } from '../../platform/address.ts';
import { UserError } from '../../platform/errors.ts';
import { readInteger, scalar, schemas } from './values.ts';

const lastPort = 65_535;
/** The last bit of the C library's `cpu_set_t`. */
const lastCpu = 1023;

function isOneHost({ family, bytes }: Address): boolean {
  const multicast = family === 4 ? (bytes[0] & 0xf0) === 0xe0 : bytes[0] === 0xff;
  return !multicast && bytes.some((byte) => byte !== 0) && bytes.some((byte) => byte !== 0xff);
}

export const hostAddress = schemas.address.refine(
  isOneHost,
  'is an unspecified, multicast or broadcast address. Give the address of one host',
);

function readPortRange(text: string): PortRange | undefined {
  if (text.toLowerCase() === 'all') return { first: 0, last: lastPort };
  const [from, to = from, ...rest] = text.split('-').map((part) => part.trim());
  const first = readInteger(from, 0, lastPort);
  const last = readInteger(to, 1, lastPort);
  if (first === undefined || last === undefined || rest.length > 0) return undefined;
  if (first > last) throw new UserError(`the range runs backwards. Write "${last}-${first}"`);
  return { first, last };
}

function mergeRanges(ranges: readonly PortRange[]): PortRange[] {
  const merged: { first: number; last: number }[] = [];
  for (const range of ranges.toSorted((a, b) => a.first - b.first)) {
    const previous = merged.at(-1);
    if (previous && range.first <= previous.last + 1) previous.last = Math.max(previous.last, range.last);
    else merged.push({ ...range });
  }
  return merged;
}

const portRange = scalar<PortRange, number | string>(
  'a port from 1 to 65535, a range such as "8000-8100", or "all"',
  readPortRange,
);
const protocols = ['tcp', 'udp', 'sctp'] as const;
const suffixBits = schemas.integer(0, 128).optional();
const hasEntries = (list: readonly unknown[]): boolean => list.length > 0;

/** What a shard may override, besides `port`. */
export const machineShape = {
  cpus: schemas
    .oneOrMany(schemas.integer(0, lastCpu))
    .refine(hasEntries, 'is empty. List a CPU for each packet thread, or remove the key')
    .refine((cpus) => cpus.length <= limits.cpus, `past the limit of ${limits.cpus} CPUs. List fewer`)
    .optional(),
  source: schemas
    .oneOrMany(hostAddress)
    .transform((addresses) => [...new Map(addresses.map((address) => [address.text, address])).values()])
    .refine(
      (addresses) => new Set(addresses.map(({ family }) => family)).size === addresses.length,
      'has two addresses of one family. Give at most one IPv4 and one IPv6 address',
    )
    .optional(),
  nextHopMac: schemas.mac.optional(),
  mtu: schemas.integer(68, 65_535).optional(),
};

export const topShape = {
  ...machineShape,
  hashSeed: schemas.integer(0, 2 ** 32 - 1).optional(),
  /** For editors. It is never fetched. */
  $schema: z.string().optional(),
};

export const prefixGroupShape = {
  prefixes: schemas.oneOrMany(schemas.prefix).refine(hasEntries, 'is empty. List at least one prefix'),
  suffixBits,
};

export const backendShape = {
  address: hostAddress,
  name: schemas.name.optional(),
  weight: schemas.integer(0, 65_535).optional(),
};

export const vipShape = {
  address: schemas.prefix.optional(),
  prefixGroup: schemas.name.optional(),
  /** Only low bits, so `::ffff:0:7` is not IPv4 here. */
  suffix: scalar<Address>('an IP address', parseAsWritten).optional(),
  suffixBits,
  port: schemas
    .oneOrMany(portRange)
    .refine(hasEntries, 'is empty. List at least one port, or write "all"')
    .transform(mergeRanges),
  protocol: schemas
    .oneOrMany(schemas.oneOf(protocols))
    .refine(hasEntries, 'is empty. List at least one protocol')
    .transform((given) => protocols.filter((protocol) => given.includes(protocol)))
    .prefault('tcp'),
};
