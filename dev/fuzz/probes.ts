// What instrumented code reports to: how often each branch ran, and what each comparison last saw.

const MOST_PROBES = 2 ** 16;

/** A count's class, as a bit: 1, 2, 3 to 4, 5 to 8, and so on. A new class is new behaviour. */
function classOf(count: number): number {
  return 1 << Math.min(32 - Math.clz32(count - 1), 7);
}

class Probes {
  /** By branch: the classes of count that it has had. */
  readonly seen = new Uint8Array(MOST_PROBES);
  /** The two sides of each comparison, side by side. */
  readonly operands = new Int32Array(MOST_PROBES);
  /** Operands that have been numbers other than 0, 1 and -1, which mutation finds unaided. */
  readonly telling: number[] = [];
  private readonly isTelling = new Uint8Array(MOST_PROBES);
  private readonly counts = new Uint32Array(MOST_PROBES);
  private readonly touched: number[] = [];

  hit(branch: number): void {
    if (this.counts[branch]++ === 0) this.touched.push(branch);
  }

  operand<Value>(place: number, value: Value): Value {
    if (typeof value !== 'number') return value;
    this.operands[place] = value;
    if (this.isTelling[place] === 0 && Math.abs(value) > 1) {
      this.isTelling[place] = 1;
      this.telling.push(place);
    }
    return value;
  }

  /** Ends an execution. Says whether it did something that none before has. */
  collect(): boolean {
    let isNew = false;
    for (const branch of this.touched.splice(0)) {
      const bit = classOf(this.counts[branch]);
      isNew ||= (this.seen[branch] & bit) === 0;
      this.seen[branch] |= bit;
      this.counts[branch] = 0;
    }
    return isNew;
  }
}

export const probes = new Probes();
Object.assign(globalThis, { fuzzProbes: probes });
