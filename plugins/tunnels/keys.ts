import { type Config, configKey, type Report, schemas, suggestion, z } from 'maglev-lb';
import { BUILT_IN_ENCAPS, ENCAP_NAME, type EncapNames } from './encap.ts';

declare module 'maglev-lb' {
  interface VipKeys {
    /** How packets reach the backends: `gre` (the default), `ipip`, `gue`, `l2` for no tunnel, or a plugin's own. */
    encap?: keyof EncapNames;
    /** The same service's addresses in other clusters, for flows that no backend here can take. */
    fallback?: string | readonly string[];
  }
}

/** A new flow is hashed once for each. */
const MOST_FALLBACKS = 64;

/** The JSON Schema offers the built-in names. Only `checkEncaps` knows those that plugins add. */
const { anyOf, description } = z.toJSONSchema(schemas.oneOf([...BUILT_IN_ENCAPS.keys()]), { io: 'input' });
const encapName = schemas
  .scalar(
    '"gre", "ipip", "gue", "l2" or the name of a plugin\'s encap',
    (text) => ENCAP_NAME.exec(text.toLowerCase())?.[0],
  )
  .meta({ anyOf, description });

export const encap = configKey('vip', 'encap', encapName.default('gre'));
export const fallback = configKey('vip', 'fallback', schemas.oneOrMany(schemas.address).default([]));

export function checkEncaps({ vips }: Config, known: ReadonlyMap<string, unknown>, report: Report): void {
  for (const vip of vips) {
    const name = encap.of(vip);
    if (known.has(name)) continue;
    report.error(['vips', vip.name, 'encap'], `no encap named "${name}". ${suggestion(name, known.keys())}`);
  }
}

export function checkFallbacks(config: Config, report: Report): void {
  const vips = config.vips.filter((vip) => fallback.of(vip).length > 0);
  if (vips.length === 0) return;
  const backends = new Set<string>();
  for (const members of new Set(config.vips.map((vip) => vip.members))) {
    for (const { address } of members) backends.add(address.text);
  }
  for (const vip of vips) {
    const path = ['vips', vip.name, 'fallback'];
    const texts = fallback.of(vip).map(({ text }) => text);
    if (texts.length > MOST_FALLBACKS) {
      report.error(path, `${texts.length} fallbacks are too many. List at most ${MOST_FALLBACKS}`);
      continue;
    }
    const advice = "Give the service's address in another cluster";
    texts.forEach((text, index) => {
      if (texts.indexOf(text) < index) report.error([...path, index], `${text} is listed twice. Remove one`);
      else if (backends.has(text)) report.error([...path, index], `${text} is also a backend. ${advice}`);
    });
    if (texts.length === 1 && vip.match.kind === 'prefix' && vip.match.prefix.address.text === texts[0]) {
      report.error(path, `${texts[0]} is this VIP's own address. ${advice}`);
    }
  }
}
