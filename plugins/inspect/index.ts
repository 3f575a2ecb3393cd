import { definePlugin } from 'maglev-lb';
import { adminRoutes } from '../admin/index.ts';
import { Capturer, captureRoute } from './capture.ts';
import { captureFrames } from './capture-thread.ts';
import { commands } from './commands.ts';
import { explainRoute } from './explain-live.ts';
import { GenerationNames } from './journey.ts';
import { allocateRing } from './record.ts';

export { fiveTupleFlags } from './commands.ts';
export {
  describeFiveTuple,
  type FiveTuple,
  fiveTupleSchema,
  plainFiveTuple,
} from './flow.ts';
export { describeJourney, JOURNEY_OUTCOMES, type Journey } from './journey.ts';
export { JourneyReader, type JourneyRecorder, type RecordedJourney, recordJourneys } from './recorder.ts';
export { explainSlotsBy } from './slot-hash.ts';

/** 4 MiB for each packet thread, which takes no memory until a capture fills it. */
const RING_WORDS = 2 ** 20;

/** Adds `/api/explain` and `/api/capture` to the admin API. Without `admin` it does nothing. */
export const inspect = definePlugin({
  name: 'inspect',
  commands,
  control(controller): Int32Array[] | undefined {
    if (!controller.config.plugins.some(({ definition }) => definition.name === 'admin')) return undefined;
    const names = new GenerationNames(controller, 'inspect');
    const rings = Array.from({ length: controller.threads }, () => allocateRing(RING_WORDS));
    controller.hooks.start.tap('inspect', () => {
      const routes = controller.find(adminRoutes);
      routes?.add(explainRoute(controller, names));
      routes?.add(captureRoute(new Capturer(controller, names, rings)));
    });
    return rings;
  },
  forward(pipeline, _, rings) {
    if (rings) captureFrames(pipeline, rings[pipeline.thread]);
  },
});
