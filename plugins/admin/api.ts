// The admin plugin's own routes.
import {
  type ConfigOutcome,
  type Controller,
  configLoader,
  configSource,
  MAX_CONFIG_BYTES,
  type Readout,
  schemas,
  z,
} from 'maglev-lb';
import type { Condition } from './condition.ts';
import { Drains } from './drains.ts';
import { answers, content, openApiParametersOf, problems } from './openapi.ts';
import { type Exchange, showProblems } from './request.ts';
import { type AdminRoute, HttpError, ready } from './routes.ts';
import { MOST_WORDS, splitWords } from './search.ts';
import { StatusReader } from './status.ts';
import { drainedSchema, type Status, schemasWith } from './status-schema.ts';

const limit = schemas
  .integer(0, 1_000_000)
  .default(1000)
  .describe('The most backends to list: 1,000 by default');
const search = z
  .string()
  .refine((text) => splitWords(text).length <= MOST_WORDS, `has over ${MOST_WORDS} words. Use fewer`)
  .optional()
  .describe('Words that a VIP or one of its backends must fit: names, addresses, prefixes, ports and states');
const statusQuery = z.strictObject({ limit, search });
const vipQuery = z.strictObject({ name: schemas.name.describe("The VIP's name"), limit });
const restoreBody = z.strictObject({ backend: schemas.name.describe('A name or an address') });
const drainBody = restoreBody.extend({
  force: z.boolean().default(false).describe('Even if a VIP is left with no backend'),
});
const changed = z.object({ backends: z.array(drainedSchema) });
const accepted = z.object({ generation: z.number(), fingerprint: z.string(), warnings: problems });

export type Changed = z.output<typeof changed>;
export type Accepted = z.output<typeof accepted>;

function readingRoutes(readings: Readout, reader: StatusReader): AdminRoute[] {
  const described = () => schemasWith(readings.declared());
  return [
    {
      method: 'GET',
      path: '/api/status',
      token: false,
      openapi: {
        summary: "The balancer's state",
        parameters: openApiParametersOf(statusQuery),
        ...answers(() => described().status),
      },
      async handle(request: Exchange): Promise<Status> {
        const { limit, search } = request.query(statusQuery);
        const { access } = request;
        const status = await reader.status(limit, search);
        return access === 'full' || access === 'read-only' ? { ...status, access } : status;
      },
    },
    {
      method: 'GET',
      path: '/api/vip',
      token: false,
      openapi: {
        summary: "A VIP's backends",
        parameters: openApiParametersOf(vipQuery),
        ...answers(() => described().vipDetail),
      },
      handle(request) {
        const { name, limit } = request.query(vipQuery);
        return reader.vip(name, limit);
      },
    },
  ];
}

function drainRoutes(drains: Drains): AdminRoute[] {
  return [
    {
      method: 'POST',
      path: '/api/drain',
      token: true,
      openapi: {
        summary: 'Give a backend no new flows',
        requestBody: content(drainBody, 'The backend.'),
        ...answers(changed),
      },
      async handle(request): Promise<Changed> {
        const { backend, force } = await request.json(drainBody);
        return { backends: await drains.drain(backend, force) };
      },
    },
    {
      method: 'POST',
      path: '/api/restore',
      token: true,
      openapi: {
        summary: 'Undo a drain',
        requestBody: content(restoreBody, 'The backend.'),
        ...answers(changed),
      },
      async handle(request): Promise<Changed> {
        return { backends: await drains.restore((await request.json(restoreBody)).backend) };
      },
    },
  ];
}

function configRoutes(controller: Controller): AdminRoute[] {
  const loader = () => ready(controller.find(configLoader));
  const answer = async (outcome: ConfigOutcome): Promise<Accepted> => {
    if (!outcome.accepted)
      throw new HttpError(outcome.busy ? 503 : 400, outcome.message, showProblems(outcome.problems));
    const generation = ready(controller.generation).number;
    return {
      generation,
      fingerprint: await loader().fingerprint(),
      warnings: showProblems(outcome.warnings),
    };
  };
  const fleetPart = { schema: { type: 'object', required: ['pools', 'vips'] } };
  return [
    {
      method: 'POST',
      path: '/api/reload',
      token: true,
      openapi: { summary: 'Read the config file again', ...answers(accepted) },
      handle: async () => answer(await loader().reload()),
    },
    {
      method: 'PUT',
      path: '/api/config',
      token: true,
      openapi: {
        summary: 'Replace the pools and VIPs, until the next reload or restart',
        requestBody: {
          description: "pools, vips, prefixGroups, hashSeed, and each shard's vips.",
          content: { 'application/json': fleetPart, 'application/yaml': fleetPart },
        },
        ...answers(accepted),
      },
      async handle(request) {
        const source = controller.find(configSource);
        if (source !== undefined)
          throw new HttpError(409, `this balancer follows ${source}. Push the config there`);
        const text = await request.bytes(MAX_CONFIG_BYTES);
        return answer(await loader().apply(text, { origin: 'pushed config', signal: request.signal }));
      },
    },
  ];
}

/** Call it in `control`. */
export function apiRoutes(
  controller: Controller,
  readings: Readout,
  condition: () => Condition,
): AdminRoute[] {
  const drains = new Drains(controller);
  return [
    ...readingRoutes(readings, new StatusReader(controller, readings, drains, condition)),
    ...drainRoutes(drains),
    ...configRoutes(controller),
  ];
}
