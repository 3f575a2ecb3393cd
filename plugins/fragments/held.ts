import { NONE } from 'maglev-lb';

/** Queues of tickets for held packets, which share a fixed number of slots. */
export class HeldQueues {
  size = 0;
  private readonly tickets: Int32Array;
  private readonly next: Int32Array;
  private spare = 0;

  constructor(private readonly capacity: number) {
    this.tickets = new Int32Array(capacity);
    this.next = Int32Array.from({ length: capacity }, (_, slot) => slot + 1);
  }

  get isFull(): boolean {
    return this.size === this.capacity;
  }

  /** A queue is two words of `ends`, from `at`: its first slot, or `NONE`, and its last. */
  push(ends: Int32Array, at: number, ticket: number): void {
    const slot = this.spare;
    this.spare = this.next[slot];
    this.tickets[slot] = ticket;
    this.next[slot] = NONE;
    if (ends[at] === NONE) ends[at] = slot;
    else this.next[ends[at + 1]] = slot;
    ends[at + 1] = slot;
    this.size++;
  }

  /** Takes the oldest ticket of a queue, or gives `NONE`. */
  shift(ends: Int32Array, at: number): number {
    const slot = ends[at];
    if (slot === NONE) return NONE;
    ends[at] = this.next[slot];
    this.next[slot] = this.spare;
    this.spare = slot;
    this.size--;
    return this.tickets[slot];
  }
}
