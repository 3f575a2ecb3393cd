// Rates as people write them, in bits a second.
import { schemas, UserError, type z } from 'maglev-lb';

const PREFIXES = ['', 'k', 'M', 'G', 'T', 'P'];
const HIGHEST = 1e18;

function readRate(text: string): number | undefined {
  const [, amount, prefix, unit] =
    /^(\d+(?:\.\d+)?(?:e[+-]?\d+)?)\s*([kmgtp]?)(bps|b\/s|bits?(?:\/s)?|)$/i.exec(text) ?? [];
  if (amount === undefined) return undefined;
  if (unit === 'Bps' || unit === 'B/s') {
    throw new UserError(`"${amount}${prefix}${unit}" reads as bytes. Give bits a second, such as "10Gbps"`);
  }
  if (prefix + unit === '' && Number(amount) !== 0) {
    throw new UserError(`${amount} has no unit. Write "${amount}Gbps", "${amount}Mbps" or "${amount}bps"`);
  }
  const power = PREFIXES.findIndex((each) => each.toLowerCase() === prefix.toLowerCase());
  const rate = Number(amount) * 1000 ** power;
  return rate <= HIGHEST ? rate : undefined;
}

export const rate: z.ZodType<number, string> = schemas.scalar(
  'a rate from 0 to 1000Pbps, such as "500Mbps" or "10Gbps"',
  readRate,
);

export const capacity: z.ZodType<number, string> = schemas.scalar(
  'a rate from 1bps to 1000Pbps, such as "10Gbps"',
  (text) => {
    const bits = readRate(text);
    return bits !== undefined && bits >= 1 ? bits : undefined;
  },
);

/** To three digits, such as `12.5 Gbps`. */
export function formatRate(bits: number): string {
  const rounded = Number(bits.toPrecision(3));
  const power = Math.max(
    0,
    PREFIXES.findLastIndex((_, i) => rounded >= 1000 ** i),
  );
  return `${Number((rounded / 1000 ** power).toPrecision(3))} ${PREFIXES[power]}bps`;
}
