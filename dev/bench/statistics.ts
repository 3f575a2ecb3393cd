export interface Spread {
  readonly median: number;
  /** The quartiles: half of the rounds lie between them. */
  readonly low: number;
  readonly high: number;
}

export function spreadOf(values: readonly number[]): Spread {
  const sorted = values.toSorted((a, b) => a - b);
  const quantile = (share: number): number => {
    const place = share * (sorted.length - 1);
    const below = sorted[Math.floor(place)];
    return below + (place % 1) * (sorted[Math.ceil(place)] - below);
  };
  return { median: quantile(0.5), low: quantile(0.25), high: quantile(0.75) };
}

/** Divides round by round, so that a change in the machine's speed between rounds cancels. */
export function ratioOf(rounds: readonly number[], reference: readonly number[]): Spread {
  return spreadOf(rounds.map((value, round) => value / reference[round]));
}
