// The API's description, put together from its routes.
import { z } from 'maglev-lb';
import { type Entry, parameterNames, templateOf } from './route-table.ts';

type Schema = Readonly<Record<string, unknown>>;
type LazySchema = z.ZodType | (() => z.ZodType);

function jsonSchemaOf(given: LazySchema): Schema {
  const schema = typeof given === 'function' ? given() : given;
  const { $schema: _, ...rest } = z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any' });
  return rest;
}

/** A body or a response. Its JSON Schema is made only when someone asks for the description. */
export function content(schema: LazySchema, description: string, type = 'application/json'): Schema {
  return { description, content: { [type]: { schema: { toJSON: () => jsonSchemaOf(schema) } } } };
}

export function answers(schema: LazySchema): Schema {
  return { responses: { 200: content(schema, 'Done.') } };
}

export function openApiParametersOf({ shape }: z.ZodObject<Record<string, z.ZodType>>): Schema[] {
  return Object.entries(shape).map(([name, field]) => ({
    name,
    in: 'query',
    description: field.description,
    required: !field.safeParse(undefined).success,
    schema: { type: 'string' },
  }));
}

export const problems = z.array(z.object({ path: z.string(), message: z.string() }));

const refusal = content(
  z.object({ error: z.string(), problems }),
  "400: bad input, with its key path. 401: a missing or wrong token. 403: another origin, an unknown host name, or a token that only reads. 409: it conflicts with the balancer's state. 413: too large a body.",
);

/** The route's own, and one for each parameter of its path that it does not describe. */
function allParameters(entry: Entry): Schema[] | undefined {
  const own = (entry.route.openapi.parameters ?? []) as Schema[];
  const inPath = parameterNames(entry)
    .filter((name) => !own.some((each) => each.in === 'path' && each.name === name))
    .map((name) => ({ name, in: 'path', required: true, schema: { type: 'string' } }));
  return own.length + inPath.length > 0 ? [...inPath, ...own] : undefined;
}

export function describeApi(entries: readonly Entry[], loopback: boolean): Schema {
  const paths: Record<string, Record<string, Schema>> = {};
  for (const entry of entries) {
    const { method, token, openapi } = entry.route;
    const path = templateOf(entry);
    const responses = openapi.responses ?? { 200: { description: 'Done.' } };
    paths[path] ??= {};
    paths[path][method.toLowerCase()] = {
      ...openapi,
      parameters: allParameters(entry),
      security: token || !(loopback || entry.isOpen) ? [{ token: [] }] : [],
      responses: { ...responses, '4XX': { $ref: '#/components/responses/refusal' } },
    };
  }
  return {
    openapi: '3.1.0',
    info: { title: 'maglev-lb admin API', version: '1' },
    paths,
    components: { responses: { refusal }, securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
  };
}
