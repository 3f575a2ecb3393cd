// This machine's addresses, followed as they change, and which of them a router should use as our next hop.
import { type Address, parsePrefix, prefixContains } from 'maglev-lb';
import { type LocalAddress, localAddresses, watchLocalAddresses } from 'maglev-lb/linux';

enum AddressFlag {
  /** An IPv4 address that goes with the first of its subnet, or a temporary IPv6 one. */
  secondary = 0x01,
  duplicate = 0x08,
  deprecated = 0x20,
  tentative = 0x40,
}

/** A burst of changes, such as a removal and its replacement, counts as one. In milliseconds. */
const SETTLE_TIME = 50;

const neverRouted = ['fe80::/10', '169.254.0.0/16', '::1', '127.0.0.1'].map((text) => parsePrefix(text));

export interface Preference {
  /** The next hop so far. It stays unless another is better, so that routes do not change for nothing. */
  readonly current: Address | undefined;
  /** The text of each VIP's address. The host may hold one, but so may every other balancer. */
  readonly vips: ReadonlySet<string>;
}

/** A tentative address answers no neighbour solicitation (RFC 4862 section 5.4). */
function isUsable({ address, flags }: LocalAddress): boolean {
  if ((flags & (AddressFlag.tentative | AddressFlag.duplicate)) !== 0) return false;
  return !neverRouted.some((prefix) => prefixContains(prefix, address));
}

/** Lower is better. A deprecated address is on its way out, but it still works, and so is better than none. */
function rankOf({ address, flags }: LocalAddress, { current, vips }: Preference): number {
  const faults = [
    vips.has(address.text),
    (flags & AddressFlag.deprecated) !== 0,
    (flags & AddressFlag.secondary) !== 0,
    address.text !== current?.text,
  ];
  return faults.reduce((rank, fault) => 2 * rank + Number(fault), 0);
}

/** It opens no socket until it is first asked for an address. */
export class OwnAddresses {
  #usable: readonly LocalAddress[] | undefined;
  #stopWatching: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #onChange: (() => void) | undefined;

  watch(onChange: () => void): void {
    this.#onChange = onChange;
  }

  /** The best address of the other family on the interface that has `local`. */
  siblingOf(local: Address, preference: Preference): Address | undefined {
    const usable = this.#read();
    const indexes = usable.filter(({ address }) => address.text === local.text).map(({ index }) => index);
    return usable
      .filter(({ index, address }) => indexes.includes(index) && address.family !== local.family)
      .sort((a, b) => rankOf(a, preference) - rankOf(b, preference))
      .at(0)?.address;
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#stopWatching?.();
    this.#usable = this.#stopWatching = this.#timer = undefined;
  }

  #read(): readonly LocalAddress[] {
    this.#stopWatching ??= watchLocalAddresses(() => this.#changed());
    this.#usable ??= [...localAddresses()].filter(isUsable);
    return this.#usable;
  }

  #changed(): void {
    this.#timer ??= setTimeout(() => {
      this.#usable = this.#timer = undefined;
      this.#onChange?.();
    }, SETTLE_TIME).unref();
  }
}
