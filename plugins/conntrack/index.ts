import { randomFillSync } from 'node:crypto';
import { ControlStage, definePlugin, locateFiles, schemas, z } from 'maglev-lb';
import { adminRoutes } from '../admin/index.ts';
import { adoptRestoredFlows } from './adopt.ts';
import { LONGEST_TIMEOUT } from './flow-state.ts';
import { allocateTable } from './flow-table.ts';
import { flowsRoute } from './flows-route.ts';
import { flowTables, readerOf } from './reader.ts';
import { readingsOf } from './readings.ts';
import { keepState } from './state-file.ts';
import { type ThreadTables, track } from './tracker.ts';

export { type Flow, type FlowTables, flowTables, type TrackedFlow } from './reader.ts';

/** Its IPv6 table takes just under 4 GiB, the most that Node 20 gives one array. */
const MOST_FLOWS = 64_000_000;

/** A duration, in whole seconds. */
function timeout(seconds: number) {
  return schemas.duration
    .refine((ms) => ms >= 1000 && ms <= 1000 * LONGEST_TIMEOUT, 'a timeout is from 1s to 168h')
    .transform((ms) => Math.ceil(ms / 1000))
    .default(seconds);
}

/** Keeps each flow on the backend that it started on, whatever then happens to the lookup table. */
export const conntrack = definePlugin({
  name: 'conntrack',
  options: z.strictObject({
    /** Flows that each packet thread can track, of each address family. */
    capacity: schemas.integer(1, MOST_FLOWS).default(2 ** 20),
    /** How long a silent flow is remembered. */
    timeouts: z
      .strictObject({
        tcpOpening: timeout(30),
        tcp: timeout(3600),
        tcpClosing: timeout(60),
        udp: timeout(120),
        sctp: timeout(3600),
      })
      .prefault({}),
    /** Carries the flows across a restart. A relative path starts from the config file's folder. */
    stateFile: schemas
      .scalar<string>('a file name', (text) => (/^[^\0]+$/.test(text) ? text : undefined))
      .optional(),
    /** An older state file is ignored. */
    stateMaxAge: timeout(900),
  }),
  control(controller, options): ThreadTables[] {
    const { capacity, stateFile, stateMaxAge } = locateFiles(controller.config, options, ['stateFile']);
    // Which flows a full table keeps depends on it, and a replay must be the same each time.
    const secret = controller.live ? randomFillSync(new Int32Array(3)) : Int32Array.of(1, 2, 3);
    const tables = Array.from({ length: controller.threads }, () => ({
      ipv4: allocateTable(4, capacity, secret, controller.allocate),
      ipv6: allocateTable(6, capacity, secret, controller.allocate),
      seconds: controller.allocate(1),
    }));
    const reader = readerOf(tables, controller.addressOf);
    controller.provide(flowTables, reader);
    controller.hooks.start.tap({ name: 'conntrack-route', stage: ControlStage.first }, () =>
      controller.find(adminRoutes)?.add(flowsRoute(reader)),
    );
    controller.addReadings(readingsOf(controller));
    if (stateFile && controller.live)
      keepState(controller, tables, { file: stateFile, maxAge: 1000 * stateMaxAge });
    return tables;
  },
  forward(pipeline, { timeouts, stateFile }, tables) {
    const restoredStates = stateFile ? adoptRestoredFlows(pipeline, tables[pipeline.thread]) : undefined;
    track(pipeline, timeouts, tables, restoredStates);
    pipeline.hooks.tick.tap('conntrack-clock', (clock) => {
      tables[pipeline.thread].seconds[0] = clock.seconds;
    });
  },
});
