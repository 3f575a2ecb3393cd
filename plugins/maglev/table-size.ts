import { type Config, type Member, type Report, schemas, type Vip } from 'maglev-lb';

const DEFAULT_SIZE = 65_537;
/** The largest prime under 2^24. */
const LARGEST_SIZE = 16_777_213;
/** 4 GiB of tables. A reload that changes them all needs as much again. */
const MOST_SLOTS = 2 ** 30;
/** With fewer, shares can differ by more than 1%. */
const ENOUGH_SLOTS_A_BACKEND = 100;

function isPrime(n: number): boolean {
  for (let divisor = 2; divisor * divisor <= n; divisor++) if (n % divisor === 0) return false;
  return n >= 2;
}

function primeFrom(start: number, step: 1 | -1): number {
  let n = start;
  while (!isPrime(n)) n += step;
  return n;
}

export const tableSizeSchema = schemas
  .integer(2, LARGEST_SIZE)
  .superRefine((size, context) => {
    if (!(size >= 2 && size <= LARGEST_SIZE) || isPrime(size)) return;
    const message = `${size} is not prime. Use ${primeFrom(size, -1)} or ${primeFrom(size, 1)}`;
    context.addIssue({ code: 'custom', message });
  })
  .default(DEFAULT_SIZE);

export function checkTableSizes(config: Config, sizeOf: (vip: Vip) => number, report: Report): void {
  const seen = new Map<readonly Member[], Set<number>>();
  let slots = 0;
  for (const vip of config.vips) {
    const size = sizeOf(vip);
    const sizes = seen.get(vip.members) ?? new Set();
    if (sizes.has(size)) continue;
    seen.set(vip.members, sizes.add(size));
    slots += size;

    const backends = vip.members.filter(({ weight }) => weight > 0).length;
    const enough = ENOUGH_SLOTS_A_BACKEND * backends;
    if (size >= enough) continue;
    report.warn(
      ['vips', vip.name, 'tableSize'],
      `${size} slots for ${backends} backends is under ${ENOUGH_SLOTS_A_BACKEND} each, so their shares will be uneven. ` +
        `Use ${primeFrom(Math.min(enough, LARGEST_SIZE), 1)} or a larger prime`,
    );
  }
  if (slots > MOST_SLOTS) {
    report.error(
      ['vips'],
      `the lookup tables need ${slots} slots, and the limit is ${MOST_SLOTS}. Lower tableSize, or share pools`,
    );
  }
}
