// Works out from configs which addresses the lab needs. It touches nothing.
import ipaddr from 'ipaddr.js';
import type { Config, Vip } from '../core/config/model.ts';
import {
  type Address,
  addressFromBytes,
  type Family,
  type Prefix,
  parseAddress,
  parsePrefix,
  prefixContains,
  prefixOf,
} from '../platform/address.ts';
import { UserError } from '../platform/errors.ts';

const MAX_BACKENDS = 256;
export const MAX_BALANCERS = 16;
export const FAMILIES: readonly Family[] = [4, 6];

/** One value for each address family. */
export type Dual<Value = string> = Readonly<Record<Family, Value>>;

export function unique<Item extends { readonly text: string }>(items: readonly Item[]): Item[] {
  return [...new Map(items.map((item) => [item.text, item])).values()];
}

export function hostPrefix(address: Address): Prefix {
  return prefixOf(address, 8 * address.bytes.length);
}

/** The prefixes in which a VIP's addresses lie. */
export function prefixesOf({ match }: Vip): readonly Prefix[] {
  return match.kind === 'prefix' ? [match.prefix] : match.group.prefixes;
}

export function backendsOf(vips: readonly Vip[]): Address[] {
  const lists = new Set(vips.map((vip) => vip.members));
  return unique([...lists].flatMap((members) => members.map((member) => member.address)));
}

/** One address on which a VIP answers. */
export function sampleAddress(vip: Vip): Address {
  const { address, length } = prefixesOf(vip)[0];
  const { match } = vip;
  const last = address.bytes.length - 1;
  if (match.kind === 'prefix') {
    const isWide = length < 8 * address.bytes.length;
    return addressFromBytes(address.bytes.map((byte, i) => (isWide && i === last ? byte | 1 : byte)));
  }
  const base = match.group.prefixes.find((prefix) => prefix.address.family === match.suffix.family);
  const high = prefixOf(base?.address ?? address, 8 * match.suffix.bytes.length - match.bits).address;
  return addressFromBytes(high.bytes.map((byte, i) => byte | match.suffix.bytes[i]));
}

const UNROUTABLE = new Set(['unspecified', 'loopback', 'multicast', 'broadcast', 'ipv4Mapped']);

function isRoutable({ text, family }: Address): boolean {
  const range = ipaddr.parse(text).range();
  return !UNROUTABLE.has(range) && !(family === 6 && range === 'linkLocal');
}

/** Throws if no lab can be built around these configs. */
export function checkBuildable(configs: readonly Config[]): void {
  const count = backendsOf(configs.flatMap((config) => config.vips)).length;
  if (count > MAX_BACKENDS) {
    throw new UserError(
      `${configs[0].file}: the lab builds at most ${MAX_BACKENDS} backends, and this needs ${count}. Use smaller pools, or one shard`,
    );
  }
  for (const { file, vips, source } of configs) {
    const named = [
      ...vips.flatMap(prefixesOf).map((prefix) => prefix.address),
      ...backendsOf(vips),
      ...source,
    ];
    const bad = named.find((address) => !isRoutable(address));
    if (bad) {
      throw new UserError(
        `${file}: the lab cannot route to ${bad.text} from another host. Use an ordinary unicast address`,
      );
    }
  }
}

const BLOCKS: Dual<readonly string[]> = {
  4: [
    ...Array.from({ length: 256 }, (_, i) => `10.${(200 + i) % 256}.0.0/16`),
    ...Array.from({ length: 16 }, (_, i) => `172.${16 + i}.0.0/16`),
    ...Array.from({ length: 64 }, (_, i) => `100.${64 + i}.0.0/16`),
  ],
  6: ['fd00', '2001', '3fff'].flatMap((top) =>
    Array.from({ length: 64 }, (_, i) => `${top}:${1000 + i}::/48`),
  ),
};

/** The addresses of the lab's own links: 10.200.SUBNET.HOST and fd00:1000:0:SUBNET::HOST, if those are free. */
export class AddressPlan {
  private readonly blocks: Dual<Prefix>;

  constructor(configs: readonly Config[]) {
    const taken = takenBy(configs);
    const choose = (family: Family): Prefix => {
      const free = BLOCKS[family].find((block) => !overlap(parsePrefix(block), taken));
      if (free) return parsePrefix(free);
      throw new UserError(
        `${configs[0].file}: the VIPs leave no IPv${family} addresses for the lab's own links. Use narrower prefixes`,
      );
    };
    this.blocks = { 4: choose(4), 6: choose(6) };
  }

  /** Throws if a changed config has moved onto the lab's own addresses. */
  checkStillFree(configs: readonly Config[]): void {
    const taken = takenBy(configs);
    const clash = overlap(this.blocks[4], taken) ?? overlap(this.blocks[6], taken);
    if (clash) throw new UserError(`The lab's own links are in the way of ${clash.text}. Restart the lab`);
  }

  address(subnet: number, host: number): Dual {
    const [a, b] = this.blocks[4].address.bytes;
    const head = this.blocks[6].address.text.replace(/::$/, '');
    return { 4: `${a}.${b}.${subnet}.${host}`, 6: parseAddress(`${head}:0:${subnet}::${host}`).text };
  }

  /** The same, with the subnet's prefix lengths. */
  interfaceAddresses(subnet: number, host: number): string[] {
    const address = this.address(subnet, host);
    return [`${address[4]}/24`, `${address[6]}/64`];
  }
}

function takenBy(configs: readonly Config[]): Prefix[] {
  return configs.flatMap(({ vips, source }) => [
    ...vips.flatMap(prefixesOf),
    ...[...backendsOf(vips), ...source].map(hostPrefix),
  ]);
}

function overlap(block: Prefix, taken: readonly Prefix[]): Prefix | undefined {
  return taken.find(
    (prefix) => prefixContains(block, prefix.address) || prefixContains(prefix, block.address),
  );
}
