// The service for plugins that show the balancer to the outside: all readings, whoever declared them.
import { z } from 'zod';
import { defineKey, type Key } from '../../core/key.ts';
import type { PluginPanel, PluginReadings } from './plugin-readings.ts';
import { panelSchema } from './shapes.ts';

export interface Readout {
  /** Each plugin's section of the status, by the plugin's name. */
  sections(): ReadonlyMap<string, unknown>;
  panels(): PluginPanel[];
  /** What `sections` and `panels` can hold, the states that plugins can give a VIP, and the harmless drops. */
  declared(): {
    readonly sections: ReadonlyMap<string, z.ZodType | undefined>;
    readonly panel: z.ZodType;
    readonly vipStates: readonly string[];
    readonly harmlessDrops: readonly string[];
  };
}

/** For `controller.find`. It is always there, also while `control` runs. */
export const readout: Key<Readout> = defineKey('core.readout');

export function createReadout(plugins: PluginReadings): Readout {
  return {
    sections: () => plugins.sections(),
    panels: () => plugins.panels(),
    declared: () => ({
      sections: plugins.schemas(),
      panel: panelSchema.extend({ plugin: z.string() }),
      vipStates: plugins.vipStates(),
      harmlessDrops: plugins.harmlessDrops(),
    }),
  };
}
