// Finds the switches that a VIP's backends hang from.
import type { Address, Member } from 'maglev-lb';
import { type Spread, type Switch, spreadOf } from './model.ts';

function bitsOf({ bytes }: Address): string {
  return Array.from(bytes, (byte) => byte.toString(2).padStart(8, '0')).join('');
}

export class Attachments {
  /** By family and the prefix's bits, as text. */
  private readonly switches = new Map<string, Set<number>>();
  /** Longest first. */
  private readonly lengths: number[];
  private readonly byAddress = new Map<string, ReadonlySet<number> | undefined>();
  private readonly byMembers = new Map<readonly Member[], Spread | Member>();

  constructor(switches: readonly Switch[]) {
    const lengths = new Set<number>();
    for (const [at, { backends }] of switches.entries()) {
      for (const { address, length } of backends) {
        const key = address.family + bitsOf(address).slice(0, length);
        this.switches.set(key, (this.switches.get(key) ?? new Set<number>()).add(at));
        lengths.add(length);
      }
    }
    this.lengths = [...lengths].sort((a, b) => b - a);
  }

  /** Where the traffic of these backends leaves, by their weights; or the first that is on no switch. */
  of(members: readonly Member[]): Spread | Member {
    const found = this.byMembers.get(members) ?? this.spread(members);
    this.byMembers.set(members, found);
    return found;
  }

  private spread(members: readonly Member[]): Spread | Member {
    const weights: [number, number][] = [];
    for (const member of members) {
      if (member.weight === 0) continue;
      const switches = this.switchesOf(member.address);
      if (!switches) return member;
      for (const at of switches) weights.push([at, member.weight / switches.size]);
    }
    return spreadOf(weights);
  }

  private switchesOf(address: Address): ReadonlySet<number> | undefined {
    if (!this.byAddress.has(address.text)) {
      const bits = bitsOf(address);
      const under = (length: number): Set<number> | undefined =>
        this.switches.get(address.family + bits.slice(0, length));
      const longest = this.lengths.find(under);
      this.byAddress.set(address.text, longest === undefined ? undefined : under(longest));
    }
    return this.byAddress.get(address.text);
  }
}
