// The service for plugins that show the balancer to the outside: all readings, whoever declared them.
import { z } from 'zod';
import type { Controller, Plan } from '../../core/control/api.ts';
import { ControlStage } from '../../core/control/stages.ts';
import { defineKey, type Key } from '../../core/key.ts';
import type { MetricFamily } from '../../core/parts/readings.ts';
import { counterFamilies, dropFamily } from './counter-families.ts';
import { ownFamilies } from './families.ts';
import { type Inventory, inventoryOf } from './inventory.ts';
import type { PluginPanel, PluginReadings } from './plugin-readings.ts';
import { panelSchema } from './shapes.ts';

/** The types are loose so that the versions of the OpenTelemetry SDK are no part of this API. */
export interface MetricExport {
  /** The SDK's `Resource`. With several exports, the first one's counts. */
  readonly resource: object;
  /** The SDK's `MetricReader`s. */
  readonly readers: readonly object[];
  /** Milliseconds between exports. */
  readonly interval: number;
}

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
  /** How the VIPs and backends of a generation stand. */
  inventory(plan: Plan): Inventory;
  /** Every family: the balancer's, the plugins' and the packet threads'. Empty until a generation serves. */
  metrics(): Promise<MetricFamily[]>;
  /**
   * Has the OpenTelemetry meter provider start with the balancer, with one more export if `start` gives one.
   * Call it in `control`. The result gives what instruments have recorded, in Prometheus's text format.
   */
  useMeters(start?: () => Promise<MetricExport>): () => Promise<string>;
}

/** For `controller.find`. It is always there, also while `control` runs. */
export const readout: Key<Readout> = defineKey('core.readout');

/** An instrument that is made before there is a provider records nothing. */
const FIRST = { name: 'meters', stage: ControlStage.first };

function sharedMeters({ hooks }: Controller): Readout['useMeters'] {
  const starts: (() => Promise<MetricExport>)[] = [];
  let started: Promise<() => Promise<string>> | undefined;
  const startAll = async () =>
    (await import('./meters.ts')).startMeters(await Promise.all(starts.map((start) => start())));
  return (start) => {
    hooks.start.tapPromise(FIRST, async () => {
      started ??= startAll();
      await started;
    });
    if (start) starts.push(start);
    return async () => (await started)?.() ?? '';
  };
}

async function allFamilies(controller: Controller, plugins: PluginReadings): Promise<MetricFamily[]> {
  const plan = controller.generation;
  if (!plan) return [];
  const counters = controller.counters();
  const own = await ownFamilies(controller, plan, inventoryOf(controller, plan, plugins));
  // Of two families with one name, the later counts.
  const byName = new Map(
    [dropFamily(counters), ...own, ...plugins.metrics()].map((each) => [each.name, each]),
  );
  return [...counterFamilies(counters, byName.keys()), ...byName.values()];
}

export function createReadout(controller: Controller, plugins: PluginReadings): Readout {
  return {
    sections: () => plugins.sections(),
    panels: () => plugins.panels(),
    declared: () => ({
      sections: plugins.schemas(),
      panel: panelSchema.extend({ plugin: z.string() }),
      vipStates: plugins.vipStates(),
      harmlessDrops: plugins.harmlessDrops(),
    }),
    inventory: (plan) => inventoryOf(controller, plan, plugins),
    metrics: () => allFamilies(controller, plugins),
    useMeters: sharedMeters(controller),
  };
}
