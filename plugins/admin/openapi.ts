// The API's description, put together from its routes.
import { z } from '../../core/index.ts';
import type { AdminRoute } from './routes.ts';

type Schema = Readonly<Record<string, unknown>>;

function jsonSchemaOf(schema: z.ZodType): Schema {
  const { $schema: _, ...rest } = z.toJSONSchema(schema, { io: 'input' });
  return rest;
}

/** A body or a response. Its JSON Schema is made only when someone asks for the description. */
export function content(schema: z.ZodType, description: string, type = 'application/json'): Schema {
  return { description, content: { [type]: { schema: { toJSON: () => jsonSchemaOf(schema) } } } };
}

export function answers(schema: z.ZodType): Schema {
  return { responses: { 200: content(schema, 'Done.') } };
}

export function parametersOf({ shape }: z.ZodObject<Record<string, z.ZodType>>): Schema[] {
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
  "400: bad input, with its key path. 401: a missing or wrong token. 403: another origin, or an unknown host name. 409: it conflicts with the balancer's state. 413: too large a body.",
);

export function describeApi(routes: readonly AdminRoute[], loopback: boolean): Schema {
  const paths: Record<string, Record<string, Schema>> = {};
  for (const { method, path, token, openapi } of routes) {
    const responses = openapi.responses ?? { 200: { description: 'Done.' } };
    paths[path] ??= {};
    paths[path][method.toLowerCase()] = {
      ...openapi,
      security: token || !loopback ? [{ token: [] }] : [],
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
