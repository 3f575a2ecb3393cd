import { z } from 'zod';

type Schema = z.core.$ZodType;

const made = new WeakMap<Schema, Schema>();

/** Refuses any key that it is given. The issue carries the known keys, for a suggestion. */
function noOtherKeys(knownKeys: readonly string[]): Schema {
  return z.unknown().refine((value) => value === undefined, { params: { knownKeys } });
}

/** The parts of a schema's definition that hold other schemas, made strict. */
function strictParts(schema: z.core.$ZodTypes): object | undefined {
  const { def } = schema._zod;
  switch (def.type) {
    case 'object': {
      const keys = Object.keys(def.shape);
      const shape = {};
      // Getters, since a shape may hold itself.
      for (const key of keys) {
        Object.defineProperty(shape, key, { enumerable: true, get: () => strict(def.shape[key]) });
      }
      const open = def.catchall !== undefined && def.catchall._zod.def.type !== 'never';
      return { shape, catchall: open ? strict(def.catchall as Schema) : noOtherKeys(keys) };
    }
    case 'array':
      return { element: strict(def.element) };
    case 'tuple':
      return { items: def.items.map(strict), rest: def.rest && strict(def.rest) };
    case 'record':
      return { valueType: strict(def.valueType) };
    case 'union':
      return { options: def.options.map(strict) };
    case 'pipe':
      // The second half sees what the user wrote only after `z.preprocess`.
      return def.in._zod.def.type === 'transform' ? { out: strict(def.out) } : { in: strict(def.in) };
    default:
      return 'innerType' in def ? { innerType: strict(def.innerType) } : undefined;
  }
}

/** A copy of a schema in which every `z.object` refuses unknown keys. A `z.looseObject` stays open. */
export function strict<Given extends Schema>(schema: Given): Given {
  let copy = made.get(schema);
  if (copy === undefined) {
    const known = schema as Schema as z.core.$ZodTypes;
    const { def } = known._zod;
    if (def.type === 'lazy') {
      copy = z.lazy(() => strict(def.getter())).check(...((def.checks ?? []) as z.core.$ZodCheck<unknown>[]));
    } else {
      const parts = strictParts(known);
      copy = parts ? z.core.clone(schema, z.core.util.mergeDefs(def, parts)) : schema;
    }
    made.set(schema, copy);
  }
  return copy as Given;
}
