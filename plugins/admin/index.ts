import { ControlStage, definePlugin, type Readout, readout } from 'maglev-lb';
import { apiRoutes } from './api.ts';
import { commands } from './commands.ts';
import { healthzRoute, watchCondition } from './condition.ts';
import { dashboardRoutes } from './dashboard.ts';
import { lab } from './lab.ts';
import { metricsRoute } from './metrics.ts';
import { describeApi } from './openapi.ts';
import { locateAdminFiles, optionsSchema } from './options.ts';
import { adminRoutes } from './routes.ts';
import { AdminServer } from './server.ts';

export {
  type AdminClient,
  type AdminFlags,
  adminFlags,
  connectAdmin,
  printAcceptedConfig,
} from './connect.ts';
export { openApiParametersOf } from './openapi.ts';
export { listenAddressSchema } from './options.ts';
export {
  type AdminRequest,
  type AdminRoute,
  type AdminRoutes,
  adminRoutes,
  HttpError,
} from './routes.ts';

const FIRST = { name: 'admin', stage: ControlStage.first };

/** Serves metrics, the API and the dashboard over HTTP. */
export const admin = definePlugin({
  name: 'admin',
  commands,
  lab,
  options: optionsSchema,
  control(controller, given) {
    const options = locateAdminFiles(controller.config, given);
    const { hooks, log } = controller;
    const server = new AdminServer(log);
    const readings = controller.find(readout) as Readout;
    const condition = watchCondition(controller);
    controller.provide(adminRoutes, server);
    for (const route of [
      ...dashboardRoutes(),
      metricsRoute(controller, readings),
      ...apiRoutes(controller, readings, condition),
    ])
      server.add(route);
    server.table.add(healthzRoute(condition), { isOpen: true });
    server.add({
      method: 'GET',
      path: '/api/openapi.json',
      token: false,
      openapi: { summary: 'This description' },
      handle: () => describeApi(server.table.entries, options.listen.loopback),
    });

    // Before the first tables are built, so that a slow start shows as 503 and not as a closed port.
    hooks.plan.tapPromise(FIRST, async ({ number }) => {
      if (controller.live && number === 1)
        log.info('admin is listening', { url: await server.listen(options) });
    });
    hooks.stop.tap('admin', () => server.close());
  },
});
