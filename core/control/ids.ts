import { UserError } from '../../platform/errors.ts';

/** This many unused ids are kept for their old owners, so that one who comes back soon is known again. */
const RESTING = 1024;

export interface Lease {
  readonly id: number;
  /** How many owners the id has had. */
  readonly uses: number;
}

/** Gives each name a small number that stays the same for as long as generations use it. */
export class Ids {
  /** One more than the highest id so far. */
  limit = 0;
  private readonly active = new Map<string, Lease>();
  /** Oldest first. */
  private readonly resting = new Map<string, Lease>();
  private readonly spare: Lease[] = [];

  constructor(
    private readonly what: string,
    private readonly most: number,
    private readonly onReuse: (id: number) => void,
  ) {}

  lease(name: string): Lease {
    let lease = this.active.get(name);
    if (!lease) {
      lease = this.resting.get(name) ?? this.fresh();
      this.resting.delete(name);
      this.active.set(name, lease);
    }
    return lease;
  }

  /** Call it when no packet thread can be using any other name. */
  keepOnly(names: { has(name: string): boolean }): void {
    for (const [name, lease] of this.active) {
      if (names.has(name)) continue;
      this.active.delete(name);
      this.resting.set(name, lease);
    }
    for (const [name, lease] of this.resting) {
      if (this.resting.size <= RESTING) break;
      this.resting.delete(name);
      this.spare.push(lease);
    }
  }

  private fresh(): Lease {
    const old = this.spare.pop();
    if (old) {
      this.onReuse(old.id);
      return { id: old.id, uses: old.uses + 1 };
    }
    if (this.limit === this.most) throw new UserError(`more than ${this.most} ${this.what} are in use`);
    return { id: this.limit++, uses: 1 };
  }
}
