// Keeps what the plugins declared, and calls their readers so that a fault in one stays there.
import type { z } from 'zod';
import type { BackendFinding, MetricFamily, Panel, Readings, VipFinding } from '../../core/parts/readings.ts';
import { pluginAuthor, runAs } from '../../core/user-code.ts';
import { messageOf, UserError } from '../../platform/errors.ts';
import type { Log } from '../../platform/log.ts';
import { choices, expected } from '../../platform/wording.ts';
import { checkedFamilies, checkedPanel, checkReadings } from './shapes.ts';

export interface PluginPanel extends Panel {
  readonly plugin: string;
}

/** A reader that keeps failing is logged this seldom. */
const LOG_MILLISECONDS = 60_000;
const SEVERITY = { up: 0, pending: 1, down: 2 };

interface Declaration {
  readonly plugin: string;
  readonly readings: Readings;
}

function atOnce<Value>(value: Value): Value {
  if (!(value instanceof Promise)) return value;
  value.catch(() => {});
  throw new UserError('the reader is async. Keep the latest value in a variable, and return that');
}

/** Keeps only the known fields, and only as values that JSON can hold. */
function plainCopy({ health, reason, check, since }: BackendFinding): BackendFinding {
  return {
    health,
    reason: reason === undefined ? reason : String(reason),
    check: check && { type: String(check.type), port: Number(check.port) },
    since: since === undefined ? since : Number(since),
  };
}

export class PluginReadings {
  private readonly all: Declaration[] = [];
  /** These two are asked about every backend or VIP, so the plugins that have nothing to say are left out. */
  private readonly ofBackends: Declaration[] = [];
  private readonly ofVips: Declaration[] = [];
  private readonly loggedAt = new Map<string, number>();

  constructor(
    private readonly log: Log,
    private readonly builtIn?: ReadonlySet<string>,
  ) {}

  add(plugin: string, readings: Readings): void {
    if (this.all.some((each) => each.plugin === plugin))
      throw new UserError('addReadings is called twice. Declare everything in one call');
    checkReadings(readings);
    this.all.push({ plugin, readings });
    if (readings.backend) this.ofBackends.push({ plugin, readings });
    if (readings.vip) this.ofVips.push({ plugin, readings });
  }

  schemas(): Map<string, z.ZodType | undefined> {
    return new Map(
      this.all.flatMap(({ plugin, readings: { status } }) => (status ? [[plugin, status.schema]] : [])),
    );
  }

  vipStates(): string[] {
    return [...new Set(this.ofVips.flatMap(({ readings }) => readings.vip?.states ?? []))];
  }

  harmlessDrops(): string[] {
    return this.all.flatMap(({ readings }) => readings.harmlessDrops ?? []);
  }

  sections(): Map<string, unknown> {
    // A value that JSON cannot hold must fail here, and not when the whole status is written.
    const copy = (value: unknown): unknown => JSON.parse(JSON.stringify(value));
    return new Map(this.readAll('status', ({ status }) => status?.read(), copy));
  }

  panels(): PluginPanel[] {
    const failed = (plugin: string, why: string): Panel => ({
      title: plugin,
      rows: [[plugin, { text: `cannot be read: ${why}`, tone: 'bad' }]],
    });
    const panels = this.readAll('panel', (readings) => readings.panel?.(), checkedPanel, failed);
    return panels.map(([plugin, panel]) => ({ plugin, ...panel }));
  }

  /** The built-in plugins' come first, so that a user's family of the same name can replace one. */
  metrics(): MetricFamily[] {
    const rankOf = (plugin: string): number => Number(!this.builtIn?.has(plugin));
    return this.readAll('metrics', (readings) => readings.metrics?.(), checkedFamilies)
      .sort(([a], [b]) => rankOf(a) - rankOf(b))
      .flatMap(([, families]) => families);
  }

  backend(address: string, vipName?: string): BackendFinding | undefined {
    let worst: BackendFinding | undefined;
    for (const { plugin, readings } of this.ofBackends) {
      try {
        const found = atOnce(readings.backend?.(address, vipName));
        if (!found) continue;
        if (SEVERITY[found.health] === undefined)
          throw new UserError(`health ${expected(choices(Object.keys(SEVERITY)), found.health)}`);
        if (!worst || SEVERITY[found.health] > SEVERITY[worst.health]) worst = plainCopy(found);
      } catch (error) {
        this.report(plugin, 'backend', error);
      }
    }
    return worst;
  }

  vip(name: string): VipFinding | undefined {
    for (const { plugin, readings } of this.ofVips) {
      try {
        const found = atOnce(readings.vip?.read(name));
        if (!found) continue;
        const { state, reason, up } = found;
        const states = readings.vip?.states ?? [];
        if (!states.includes(state)) throw new UserError(`state ${expected(choices(states), state)}`);
        return { state, reason: String(reason), up: up === undefined ? up : Number(up) };
      } catch (error) {
        this.report(plugin, 'vip', error);
      }
    }
    return undefined;
  }

  private readAll<Value>(
    part: keyof Readings,
    read: (readings: Readings) => Value | undefined,
    check: (value: Value) => Value,
    failed?: (plugin: string, why: string) => Value,
  ): [plugin: string, value: Value][] {
    return this.all.flatMap(({ plugin, readings }): [string, Value][] => {
      try {
        const value = runAs(pluginAuthor(plugin), () => atOnce(read(readings)));
        return value === undefined ? [] : [[plugin, check(value)]];
      } catch (error) {
        this.report(plugin, part, error);
        return failed ? [[plugin, failed(plugin, messageOf(error))]] : [];
      }
    });
  }

  private report(plugin: string, part: keyof Readings, error: unknown): void {
    const [key, now] = [`${plugin} ${part}`, performance.now()];
    if (now - (this.loggedAt.get(key) ?? -Infinity) < LOG_MILLISECONDS) return;
    this.loggedAt.set(key, now);
    this.log.error(`plugin "${plugin}": its ${part} reading is left out: ${messageOf(error)}`, { plugin });
  }
}
