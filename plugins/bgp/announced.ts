import type { Address, Prefix } from 'maglev-lb';
import type { Family } from './message.ts';
import { encodeAnnouncements, encodeEndOfRib, encodeWithdrawals } from './update.ts';

/** Routes by their text. A set is never changed once made. */
export type Routes = ReadonlyMap<string, Prefix>;

export const noRoutes: Routes = new Map();

/** The routes of one family that one peer has from us: the Adj-RIB-Out of RFC 4271. */
export class Announced {
  #routes = noRoutes;
  #count = 0;
  /** The next hop and attributes that the peer has. Undefined makes the next update send every route. */
  #path: Buffer | undefined;
  #first = true;

  get count(): number {
    return this.#count;
  }

  /** The peer has asked for everything again. */
  refresh(): void {
    this.#path = undefined;
  }

  /** The messages that bring the peer to `routes`, of which those in the next hop's family count. */
  update(routes: Routes, attributes: Buffer, nextHop: Address): Buffer[] {
    const path = Buffer.concat([nextHop.bytes, attributes]);
    const samePath = this.#path?.equals(path) ?? false;
    if (samePath && routes === this.#routes) return [];

    const { family } = nextHop;
    const inFamily = (route: Prefix): boolean => route.address.family === family;
    const wanted = [...routes.values()].filter(inFamily);
    const added = samePath ? wanted.filter((route) => !this.#routes.has(route.text)) : wanted;
    const removed = [...this.#routes.values()].filter((route) => inFamily(route) && !routes.has(route.text));
    // Announcing first leaves no gap when an aggregate takes the place of host routes, or the reverse.
    const messages = [
      ...encodeAnnouncements(added, attributes, nextHop),
      ...encodeWithdrawals(removed, family),
      ...this.#endOfRib(family),
    ];
    this.#routes = routes;
    this.#count = wanted.length;
    this.#path = path;
    return messages;
  }

  /** The messages that take every route back, for a family that has no next hop. */
  withdraw(family: Family): Buffer[] {
    const removed = [...this.#routes.values()].filter((route) => route.address.family === family);
    this.#routes = noRoutes;
    this.#count = 0;
    this.#path = undefined;
    return [...encodeWithdrawals(removed, family), ...this.#endOfRib(family)];
  }

  #endOfRib(family: Family): Buffer[] {
    const isFirst = this.#first;
    this.#first = false;
    return isFirst ? [encodeEndOfRib(family)] : [];
  }
}
