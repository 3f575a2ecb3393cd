import { type Address, ControlStage, definePlugin, locateFiles } from 'maglev-lb';
import { JourneyReader } from '../inspect/index.ts';
import { commands } from './commands.ts';
import { optionsSchema, readKey } from './options.ts';
import { Reporter } from './reporter.ts';
import { spotMarks } from './spotter.ts';

/** From each thread. A flood brings more as they are read, and BGP's keepalives must get their turn. */
const RECORDS_A_TURN = 8;

/** Reports what becomes of the marked packets that `maglev trace` sends. */
export const tracer = definePlugin({
  name: 'tracer',
  commands,
  options: optionsSchema,
  reloadable: true,
  control(controller, options): readonly Int32Array[] {
    const { hooks } = controller;
    const reader = new JourneyReader(controller, 'tracer');
    const keyOptions = locateFiles(controller.config, options, ['keyFile']);
    let reporter: Reporter | undefined;
    let sources: readonly Address[] = [];

    hooks.commit.tap({ name: 'tracer', stage: ControlStage.first }, (build) => {
      sources = build.sources;
    });
    hooks.check.tap('tracer', (config, report) => {
      const changed = (['key', 'keyFile'] as const).find(
        (name) => controller.optionsIn(config)[name] !== options[name],
      );
      if (changed)
        report.error(
          [...controller.pathIn(config), changed],
          'changing this needs a restart. Restart, or undo the change and reload',
        );
    });
    // Only a balancer that runs gets here, so a replay of a marked packet sends nothing.
    hooks.start.tapPromise('tracer', async () => {
      const { recordSpan } = await import('./span.ts');
      reporter = new Reporter(controller, () => sources, readKey(keyOptions), recordSpan);
    });
    hooks.stop.tap('tracer', () => {
      reporter?.close();
      reporter = undefined;
    });
    let isDue = false;
    function readSoon(): void {
      if (!isDue) setImmediate(readSome);
      isDue = true;
    }
    function readSome(): void {
      isDue = false;
      for (let thread = 0; thread < controller.threads; thread++) {
        for (let left = RECORDS_A_TURN; left > 0; left--) {
          const record = reader.next(thread);
          if (!record) break;
          readSoon();
          reporter?.report(record, thread);
        }
      }
    }
    controller.onMessage(readSoon);
    return reader.memory;
  },
  forward: (pipeline, _, memory) => spotMarks(pipeline, memory),
});
