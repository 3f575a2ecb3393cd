export interface Growth {
  readonly before: number;
  readonly after: number;
}

/**
 * The floor of the second quarter of a series, and that of the last. The first quarter is for warming up.
 * What comes and goes leaves the floor alone, and a leak raises it.
 */
export function growthOf(series: readonly number[]): Growth {
  const quarter = Math.floor(series.length / 4);
  return {
    before: Math.min(...series.slice(quarter, 2 * quarter)),
    after: Math.min(...series.slice(-quarter)),
  };
}
