// Checks what plugins declare and return, since a config script has no compiler to do that.
import { z } from 'zod';
import type { MetricFamily, Panel, Readings } from '../../core/parts/readings.ts';
import { UserError } from '../../platform/errors.ts';
import { expected, show } from '../../platform/wording.ts';
import { formatPath } from '../config/problems.ts';

const reader = z.custom((value) => typeof value === 'function', 'must be a function');
const readingsSchema = z
  .strictObject({
    status: z.strictObject({ schema: z.instanceof(z.ZodType).optional(), read: reader }),
    metrics: reader,
    panel: reader,
    backend: reader,
    vip: z.strictObject({ states: z.array(z.string()), read: reader }),
    harmlessDrops: z.array(z.string()),
  })
  .partial();

const toned = z.strictObject({ text: z.string(), tone: z.enum(['good', 'warn', 'bad']) });
const cell = z.union([z.string(), z.number(), toned], 'must be text, a number, or { text, tone }');
const table = z
  .strictObject({
    columns: z.array(z.string()).min(1),
    rows: z.array(z.array(cell)),
    hasRemarks: z.boolean().optional().describe('The last column holds sentences'),
    dashboardOnly: z.array(z.string()).optional().describe('The columns that "maglev status" leaves out'),
    empty: z.string().optional().describe('What to say in place of a table with no rows'),
  })
  .refine(
    ({ columns, rows }) => rows.every(({ length }) => length === columns.length),
    'each row must have one cell for each column',
  );
export const panelSchema = z
  .strictObject({
    title: z.string(),
    rows: z.array(z.tuple([z.string(), cell])),
    tables: z.array(table),
    tiles: z.array(z.strictObject({ title: z.string(), value: z.number(), unit: z.string() })),
    badges: z.array(z.strictObject({ vip: z.string(), text: z.string(), hint: z.string().optional() })),
    notices: z.array(toned),
  })
  .partial();

const NAME = /^(?!__)[a-zA-Z_]\w*$/;
const familiesSchema = z.array(
  z.strictObject({
    name: z.string().regex(NAME, 'cannot name a metric. Use letters, digits and underscores'),
    kind: z.enum(['counter', 'gauge']),
    help: z.string(),
    series: z.custom<MetricFamily['series']>((value) => Symbol.iterator in Object(value), 'must be a list'),
    isSparse: z.boolean().optional(),
  }),
);

function checked<Schema extends z.ZodType>(schema: Schema, value: unknown, what: string): z.output<Schema> {
  const { data, error } = schema.safeParse(value);
  if (!error) return data;
  const [{ path, message }] = error.issues;
  throw new UserError(`${formatPath([what, ...(path as (string | number)[])])}: ${message}`);
}

export function checkReadings(readings: Readings): void {
  checked(readingsSchema, readings, 'addReadings');
}

export function checkedPanel(panel: Panel): Panel {
  return checked(panelSchema, panel, 'panel');
}

/** One bad line would make Prometheus refuse the whole scrape. The copy can no longer throw. */
function checkedSeries({ name, series }: MetricFamily): MetricFamily['series'] {
  return Array.from(series, ({ labels: given, value }) => {
    const labels = { ...given };
    for (const label in labels) {
      if (!NAME.test(label))
        throw new UserError(
          `${name}: ${show(label)} cannot name a label. Use letters, digits and underscores`,
        );
      if (typeof labels[label] !== 'string')
        throw new UserError(`${name}: the label ${label} ${expected('text', labels[label])}`);
    }
    if (value !== undefined && typeof value !== 'number' && typeof value !== 'boolean')
      throw new UserError(`${name}: a value ${expected('a number', value)}`);
    return { labels, value };
  });
}

export function checkedFamilies(families: readonly MetricFamily[]): MetricFamily[] {
  return checked(familiesSchema, families, 'metrics').map((family) => ({
    ...family,
    name: family.kind === 'counter' ? family.name.replace(/_total$/, '') : family.name,
    series: checkedSeries(family),
  }));
}
