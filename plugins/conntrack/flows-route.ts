// The admin route that lists tracked flows, a page at a time.
import { setImmediate } from 'node:timers/promises';
import { IpProtocol, schemas, z } from 'maglev-lb';
import { type AdminRoute, openApiParametersOf } from '../admin/index.ts';
import type { FlowTables, TrackedFlow } from './reader.ts';

const flowQuery = z.strictObject({
  from: schemas.address.optional().describe("Only this client address's flows"),
  to: schemas.address.optional().describe('Only those to this VIP address'),
  backend: schemas.address.optional().describe('Only those of this backend address'),
  limit: schemas.integer(1, 10_000).default(100).describe('About how many: 100 by default, and up to 10,000'),
  cursor: schemas.integer(0, Number.MAX_SAFE_INTEGER).default(0).describe('The "next" of the page before'),
});

const flowPage = z.object({
  flows: z.array(
    z.object({
      from: z.string(),
      sourcePort: z.number(),
      to: z.string(),
      port: z.number(),
      protocol: z.string(),
      backend: z.string().optional(),
      state: z.string(),
      expiresInSeconds: z.number(),
      thread: z.number(),
    }),
  ),
  next: z.number().optional().describe('Missing on the last page'),
});
type FlowPage = z.output<typeof flowPage>;

function describe(flow: TrackedFlow): FlowPage['flows'][number] {
  return {
    from: flow.source.text,
    sourcePort: flow.sourcePort,
    to: flow.destination.text,
    port: flow.destinationPort,
    protocol: IpProtocol[flow.protocol] ?? `${flow.protocol}`,
    backend: flow.backend?.text,
    state: flow.state,
    expiresInSeconds: flow.expiresIn,
    thread: flow.thread,
  };
}

async function listFlows(
  tables: FlowTables,
  { from, to, backend, limit, cursor }: z.output<typeof flowQuery>,
  signal: AbortSignal,
): Promise<FlowPage> {
  const isWanted = (flow: TrackedFlow): boolean =>
    (!from || flow.source.text === from.text) &&
    (!to || flow.destination.text === to.text) &&
    (!backend || flow.backend?.text === backend.text);
  const flows: FlowPage['flows'] = [];
  let next: number | undefined = cursor;
  while (next !== undefined && flows.length < limit && !signal.aborted) {
    const slice = tables.slice(next, Math.min(256, limit - flows.length));
    flows.push(...slice.flows.filter(isWanted).map(describe));
    ({ next } = slice);
    await setImmediate();
  }
  return { flows, next };
}

export function flowsRoute(tables: FlowTables): AdminRoute {
  const { $schema: _, ...schema } = z.toJSONSchema(flowPage, { io: 'input' });
  return {
    method: 'GET',
    path: '/api/flows',
    token: true,
    openapi: {
      summary: 'Tracked flows',
      parameters: openApiParametersOf(flowQuery),
      responses: { 200: { description: 'Done.', content: { 'application/json': { schema } } } },
    },
    handle: (request) => listFlows(tables, request.query(flowQuery), request.signal),
  };
}
