// The JSON Schema of a config. The build writes it to dist/schema.json.
import { z } from 'zod';
import type { ConfigKey, KeyScope } from '../../core/config/key.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { interfacePortShape, pciPortShape, vdevPortShape } from '../../runtime/config/port.ts';
import * as shapes from '../../runtime/config/shapes.ts';
import { anyCase, schemas } from '../../runtime/config/values.ts';
import { pluginsWith } from '../plugin-folders.ts';

const definitions = [...catalogue.standard, ...catalogue.optional].map(({ definition }) => definition);

/** A key whose own schema leaves much unsaid gets a fuller one from `shownAs`, in its plugin's dev/schema.ts. */
const fuller: ReadonlyMap<ConfigKey, z.ZodType>[] = await Promise.all(
  pluginsWith('dev/schema.ts').map(
    async (name) => (await import(`../../plugins/${name}/dev/schema.ts`)).shownAs,
  ),
);
const shownAs = new Map(fuller.flatMap((keys) => [...keys]));

function pluginKeys(scope: KeyScope): z.ZodRawShape {
  const keys = definitions.flatMap(({ keys = [] }) => keys).filter((key) => key.scope === scope);
  return Object.fromEntries(keys.map((key) => [key.name, shownAs.get(key) ?? key.schema]));
}

function names(description: string): z.ZodType {
  return z.array(schemas.name).describe(description);
}

function byName(description: string, shape: z.ZodRawShape): z.ZodType {
  return z.record(z.string(), z.object(shape)).describe(description);
}

const plugin = z.union(
  definitions.map(({ name, options = z.object({}) }) =>
    z.object({
      use: schemas.oneOf([name]),
      options: options.safeParse({}).success ? options.nullish() : options,
    }),
  ),
);

/** What both the top level and a shard may set. */
const layer = {
  port: z
    .union([
      z.literal('lab'),
      z.string().meta(anyCase(['lab'])),
      ...[interfacePortShape, pciPortShape, vdevPortShape].map((shape) => z.object(shape)),
    ])
    .meta({ id: 'port', description: 'Where packets come in and go out.' })
    .optional(),
  plugins: z
    .array(plugin)
    .meta({ id: 'plugins', description: 'Plugins to add, or standard ones with other options.' })
    .optional(),
  disable: z
    .array(schemas.oneOf(definitions.map(({ name }) => name)))
    .meta({ id: 'disable', description: 'Plugins to turn off.' })
    .optional(),
};

const backend = z.union([shapes.hostAddress, z.object({ ...shapes.backendShape, ...pluginKeys('backend') })]);

const config = z.object({
  ...shapes.topShape,
  ...layer,
  prefixGroups: byName('Sets of prefixes, by name.', shapes.prefixGroupShape).optional(),
  pools: byName('Pools of backends, by name.', {
    backends: z.array(backend).optional(),
    pools: names('Pools whose backends this one also holds.').optional(),
    ...pluginKeys('pool'),
  }),
  vips: byName('The services that clients connect to, by name.', {
    ...shapes.vipShape,
    pools: names('The pools that serve it.'),
    ...pluginKeys('vip'),
  }),
  shards: byName('Parts of the config that run with --shard, by name.', {
    ...shapes.machineShape,
    ...layer,
    vips: names('The VIPs that it serves.'),
  }).optional(),
});

export const schema: object = z.toJSONSchema(config.meta({ title: 'maglev-lb config' }), {
  io: 'input',
  // The draft that editors know best.
  target: 'draft-7',
  unrepresentable: 'any',
  override({ zodSchema, jsonSchema }) {
    const { def } = zodSchema._zod;
    // The loader refuses unknown keys in every object.
    if (def.type === 'object' && def.catchall === undefined) jsonSchema.additionalProperties = false;
  },
});
