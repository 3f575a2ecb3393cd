// The API's description, put together from its routes.
import type { AdminRoute } from './routes.ts';

export type Schema = Readonly<Record<string, unknown>>;

export const string: Schema = { type: 'string' };
export const number: Schema = { type: 'number' };
export const boolean: Schema = { type: 'boolean' };

export function list(items: Schema): Schema {
  return { type: 'array', items };
}

export function object(properties: Readonly<Record<string, Schema>>, required?: readonly string[]): Schema {
  return { type: 'object', properties, required };
}

export function content(schema: Schema, description: string, type = 'application/json'): Schema {
  return { description, content: { [type]: { schema } } };
}

export const problems: Schema = list(object({ path: string, message: string }));

const refusal = content(
  object({ error: string, problems }, ['error', 'problems']),
  '400: bad input, with its key path. 401: a missing or wrong token. 403: another origin, or an unknown host name. 413: too large a body.',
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
