import { definePlugin, schemas, z } from 'maglev-lb';
import { commands } from './commands.ts';
import { control } from './control.ts';
import { doctor } from './doctor.ts';
import { checks, failOpen } from './keys.ts';
import { sendPosted } from './outbox.ts';
import { readingsOf } from './readings.ts';
import { type HealthStatus, healthStatus } from './status.ts';

export {
  type CheckTarget,
  type CheckType,
  type CheckTypes,
  checkTypes,
  defineCheckType,
} from './check-type.ts';
export { failedBackends } from './failed.ts';
export { type BackendHealth, type CheckHealth, type HealthStatus, healthStatus } from './status.ts';

/** Checks backends, and keeps flows from those that fail. */
export const health = definePlugin({
  name: 'health',
  commands,
  doctor,
  options: z.strictObject({
    /** The most checks under way at once, and so the most open sockets. */
    concurrency: schemas.integer(1, 65_536).default(4096),
  }),
  keys: [checks, failOpen],
  reloadable: true,
  control(controller) {
    control(controller);
    controller.addReadings(readingsOf(controller.find(healthStatus) as HealthStatus));
  },
  forward: sendPosted,
});
