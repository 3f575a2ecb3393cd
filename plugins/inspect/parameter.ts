/** A query parameter, as OpenAPI describes one. */
export function parameter(name: string, type: string, description: string, required = false): object {
  return { name, in: 'query', required, description, schema: { type } };
}
