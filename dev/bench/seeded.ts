/** Gives a number from 0 up to 1. */
export type Random = () => number;

/** A linear congruential generator: the same seed gives the same numbers. */
export function seeded(seed: number): Random {
  let state = Math.imul(seed, 0x9e3779b1);
  return () => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return state / 2 ** 32;
  };
}
