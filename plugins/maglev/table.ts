// The lookup table of the paper's section 3.4. Balancers of every version must agree: see docs/reference/mapping.md.
import { hashBytes, type Member } from 'maglev-lb';

const EMPTY = -1;
const OFFSET_SEED = 1;
const SKIP_SEED = 2;
/** The fill pauses after about this many steps. */
const STEPS_A_SLICE = 1 << 17;
/** Late in a large table one turn takes thousands of steps, so a slice may end within a round. */
const TURNS_AT_ONCE = 256;

/** A backend's permutation of the slots, and its share of the turns. */
export interface Contender {
  readonly offset: number;
  readonly skip: number;
  /** Above 0. */
  readonly weight: number;
  /** What its slots hold. */
  readonly value: number;
}

/** The members that take slots, in the order of their turns. `members` are sorted by name. */
export function inTurnOrder(members: readonly Member[]): Member[] {
  return members.filter(({ weight }) => weight > 0).sort((a, b) => b.weight - a.weight);
}

export function contenderOf({ name, weight }: Member, size: number, value: number): Contender {
  const bytes = Buffer.from(name);
  return {
    offset: hashBytes(bytes, OFFSET_SEED) % size,
    skip: (hashBytes(bytes, SKIP_SEED) % (size - 1)) + 1,
    weight,
    value,
  };
}

export function contendersOf(
  members: readonly Member[],
  size: number,
  valueFor: (member: Member) => number,
): Contender[] {
  return inTurnOrder(members).map((member) => contenderOf(member, size, valueFor(member)));
}

/** Fills a table of prime length, a slice at a time. */
export class TableFill {
  /** With no fill alive, a full collection drops their compiled code, and the next reload starts cold. */
  static latest: TableFill | undefined;
  private readonly next: Int32Array;
  private readonly skip: Int32Array;
  private readonly value: Int32Array;
  // Contenders of equal weight form a class. A round looks at classes, so rare turns cost little.
  private readonly classEnd: Int32Array;
  private readonly classWeight: Int32Array;
  private readonly credit: Int32Array;
  /** A bit a slot, which stays in the cache when the table does not. */
  private readonly taken: Int32Array;
  /** The class whose turn it is, and those of its contenders that are still to play. */
  private playing = -1;
  private turn = 0;
  private turnsEnd = 0;
  private unfilled: number;
  private empty: number[] | undefined;

  /** `contenders` are sorted with the heaviest first. */
  constructor(
    private readonly slots: Int32Array,
    contenders: readonly Contender[],
  ) {
    this.next = new Int32Array(contenders.length);
    this.skip = new Int32Array(contenders.length);
    this.value = new Int32Array(contenders.length);
    const ends: number[] = [];
    contenders.forEach(({ offset, skip, value, weight }, i) => {
      this.next[i] = offset;
      this.skip[i] = skip;
      this.value[i] = value;
      if (weight !== contenders[i + 1]?.weight) ends.push(i + 1);
    });
    this.classEnd = Int32Array.from(ends);
    this.classWeight = this.classEnd.map((end) => contenders[end - 1].weight);
    // With this much credit, everyone has a turn in the first round.
    this.credit = this.classEnd.map(() => this.classWeight[0] - 1);
    this.unfilled = contenders.length > 0 ? slots.length : 0;
    this.taken = new Int32Array(Math.ceil(slots.length / 32));
    if (contenders.length === 0) slots.fill(EMPTY);
    TableFill.latest = this;
  }

  /** Plays some turns. Returns true when the table is full. */
  advance(): boolean {
    const { classEnd, classWeight, credit } = this;
    const lastFew = Math.floor(Math.sqrt(this.slots.length));
    let { playing: c, turn, turnsEnd } = this;
    for (let steps = 0; steps < STEPS_A_SLICE && this.unfilled > 0; steps++) {
      if (turn === turnsEnd) {
        c = c + 1 === classEnd.length ? 0 : c + 1;
        credit[c] += classWeight[c];
        if (credit[c] < classWeight[0]) continue;
        credit[c] -= classWeight[0];
        turn = c === 0 ? 0 : classEnd[c - 1];
        turnsEnd = classEnd[c];
      }
      const turns = Math.min(turnsEnd - turn, this.unfilled, TURNS_AT_ONCE);
      const early = Math.min(turns, Math.max(0, this.unfilled - lastFew));
      steps += early + this.takeTurns(turn, turn + early);
      if (early < turns) steps += this.takeLastTurns(turn + early, turn + turns);
      this.unfilled -= turns;
      turn += turns;
    }
    [this.playing, this.turn, this.turnsEnd] = [c, turn, turnsEnd];
    return this.unfilled === 0;
  }

  /** Each contender takes the first empty slot of its permutation. Returns how many slots were tried. */
  private takeTurns(first: number, end: number): number {
    const { slots, taken, next, skip, value } = this;
    const size = slots.length | 0;
    let tried = 0;
    for (let i = first; i < end; i++) {
      const back = (skip[i] - size) | 0;
      let slot = next[i];
      while (((taken[slot >> 5] >> slot) & 1) !== 0) {
        // (slot + skip) mod size, with no branch for the processor to guess wrong.
        slot = (slot + back) | 0;
        slot = (slot + ((slot >> 31) & size)) | 0;
        tried = (tried + 1) | 0;
      }
      taken[slot >> 5] |= 1 << slot;
      slots[slot] = value[i];
      next[i] = slot;
    }
    return tried;
  }

  /**
   * `takeTurns` for the last few slots, on which half of all steps would go. It works out how many steps
   * away each empty slot is, and takes the nearest.
   */
  private takeLastTurns(first: number, end: number): number {
    const { slots, next, skip, value } = this;
    const size = slots.length;
    const reciprocal = 1 / size;
    this.empty ??= emptySlots(this.taken, size);
    const { empty } = this;
    for (let i = first; i < end; i++) {
      const stepsASlot = inverseOf(skip[i], size);
      let nearest = 0;
      for (let e = 0, least = size; e < empty.length; e++) {
        // The product is below 2^49, so it is exact; the half keeps rounding away from a multiple.
        const product = (empty[e] + size - next[i]) * stepsASlot;
        const steps = product - Math.floor((product + 0.5) * reciprocal) * size;
        if (steps >= least) continue;
        least = steps;
        nearest = e;
      }
      next[i] = empty[nearest];
      slots[next[i]] = value[i];
      empty[nearest] = empty[empty.length - 1];
      empty.pop();
    }
    return (end - first) * empty.length;
  }
}

function emptySlots(taken: Int32Array, size: number): number[] {
  const empty: number[] = [];
  for (let word = 0; word < taken.length; word++) {
    for (let bits = ~taken[word]; bits !== 0; bits &= bits - 1)
      empty.push(32 * word + 31 - Math.clz32(bits & -bits));
  }
  return empty.filter((slot) => slot < size);
}

/** The number whose product with `value` is 1 modulo a prime, by Euclid's algorithm. */
function inverseOf(value: number, prime: number): number {
  let inverse = 0;
  for (let a = prime, b = value, following = 1; b !== 0; ) {
    const quotient = (a / b) | 0;
    const [rest, after] = [a - quotient * b, inverse - quotient * following];
    a = b;
    b = rest;
    inverse = following;
    following = after;
  }
  return (inverse + prime) % prime;
}

/** A whole table at once. With no contenders every slot is -1. */
export function fillTable(size: number, contenders: readonly Contender[]): Int32Array {
  const slots = new Int32Array(size);
  const fill = new TableFill(slots, contenders);
  while (!fill.advance());
  return slots;
}
