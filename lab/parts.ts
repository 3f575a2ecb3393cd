// Loads the plugins' lab parts: in the lab, and in each balancer whose plugins they change.
import type { Config } from '../core/config/model.ts';
import type { LabContext, LabHooks, LabModule } from '../core/parts/lab.ts';
import type { PluginDefinition } from '../core/plugin.ts';
import { messageOf, UserError } from '../platform/errors.ts';
import { show } from '../platform/wording.ts';
import { catalogue } from '../plugins/built-in.ts';
import { definitionsIn } from '../runtime/config/layers.ts';
import { catalogueWith, type PluginModule } from '../runtime/config/plugin-module.ts';

/** What each plugin's `balancer` hook gave for its `configure`, by the plugin's name. */
export type Settings = Readonly<Record<string, unknown>>;

type BalancerHookArguments = Parameters<NonNullable<LabHooks['balancer']>>;

/** Every plugin that these configs have on, or could. A config's own plugin hides a built-in one of its name. */
function definitionsFor(
  configs: readonly Config[],
  modules: readonly PluginModule[],
): Map<string, PluginDefinition> {
  const on = configs.flatMap(({ plugins }) => plugins);
  return new Map([
    ...definitionsIn(catalogueWith(catalogue, modules)),
    ...on.map(({ definition }) => [definition.name, definition] as const),
  ]);
}

/** A `UserError` is already worded for the user. */
function blame(name: string, error: unknown): UserError {
  if (error instanceof UserError) return error;
  return new UserError(`The lab part of the plugin ${show(name)} failed: ${messageOf(error)}`);
}

async function asPlugin<Value>(name: string, call: () => Value | Promise<Value>): Promise<Value> {
  try {
    return await call();
  } catch (error) {
    throw blame(name, error);
  }
}

function loadPart({ name, lab }: PluginDefinition): Promise<LabModule> {
  return asPlugin(name, async () => {
    const part = typeof lab === 'function' ? await lab() : undefined;
    if (typeof part?.setUp === 'function') return part;
    throw new Error("it has no setUp. Write lab: () => import('./lab.ts'), and export setUp from that file");
  });
}

function optionsOf(name: string, { plugins }: Config): unknown {
  return plugins.find(({ definition }) => definition.name === name)?.options;
}

/** The hooks of every plugin that has a lab part. */
export class Parts {
  private readonly hooks = new Map<string, LabHooks>();

  async setUp(
    configs: readonly Config[],
    modules: readonly PluginModule[],
    context: Omit<LabContext, 'optionsIn'>,
  ): Promise<void> {
    for (const [name, definition] of definitionsFor(configs, modules)) {
      if (!definition.lab) continue;
      const part = await loadPart(definition);
      const own = { ...context, optionsIn: (config: Config) => optionsOf(name, config) };
      this.hooks.set(name, (await asPlugin(name, () => part.setUp(own))) ?? {});
    }
  }

  /** Calls the plugins one after another, and gives each one's name and answer. */
  async each<Value>(call: (hooks: LabHooks) => Value | Promise<Value>): Promise<[string, Value][]> {
    const answers: [string, Value][] = [];
    for (const [name, hooks] of this.hooks) answers.push([name, await asPlugin(name, () => call(hooks))]);
    return answers;
  }

  async forBalancer(
    ...given: BalancerHookArguments
  ): Promise<{ settings: Settings; env: NodeJS.ProcessEnv }> {
    const answers = await this.each((hooks) => hooks.balancer?.(...given));
    const settings = answers.flatMap(([name, one]) =>
      one?.settings === undefined ? [] : [[name, one.settings]],
    );
    return {
      settings: Object.fromEntries(settings),
      env: Object.assign({}, ...answers.map(([, one]) => one?.env)),
    };
  }
}

/**
 * For a balancer's process, whose first config is given. The result turns on each plugin that has settings, with the
 * options that its lab part gives, and puts it after the config's other plugins.
 */
export async function loadSettings(
  settings: Settings,
  first: Config,
  modules: readonly PluginModule[],
): Promise<(config: Config) => Config> {
  const wanted = [...definitionsFor([first], modules).values()].filter(({ name }) =>
    Object.hasOwn(settings, name),
  );
  const parts = await Promise.all(wanted.map(loadPart));
  return (config) => {
    const known = definitionsFor([config], modules);
    const configured = wanted.map((definition, i) => {
      const { name } = definition;
      try {
        if (!parts[i].configure)
          throw new Error('it gives a balancer settings, but has no configure to take them');
        const options = parts[i].configure(settings[name], optionsOf(name, config), config);
        return { definition: known.get(name) ?? definition, options };
      } catch (error) {
        throw blame(name, error);
      }
    });
    const others = config.plugins.filter(({ definition }) => !Object.hasOwn(settings, definition.name));
    return { ...config, plugins: [...others, ...configured.reverse()] };
  };
}
