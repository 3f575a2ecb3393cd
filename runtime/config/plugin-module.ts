// The plugins that `--plugin` adds to the catalogue. Packet threads import this, so it must not pull in the bundler.
import type { PluginFactory } from '../../core/plugin.ts';
import { show } from '../../platform/wording.ts';
import { faultOf } from './definition.ts';
import { evaluateConfig, type HostModules } from './evaluate.ts';
import type { Catalogue } from './layers.ts';
import { fileError } from './problems.ts';
import { isObject } from './read.ts';

/** What a packet thread needs to run a module again. */
export interface ModuleCode {
  /** The path or the package, as it was given. */
  readonly file: string;
  /** The module's own file. Absolute. */
  readonly path: string;
  readonly bundle: string;
}

export interface PluginModule extends ModuleCode {
  readonly factories: readonly PluginFactory[];
}

export const PLUGIN_EXPORT = 'definePlugin({ … })';

function isFactory(value: unknown): value is PluginFactory {
  return typeof value === 'function' && 'definition' in value && isObject(value.definition);
}

/** Vets a module's default export: one plugin, or a list of them. */
export function factoriesIn(exported: unknown, file: string): PluginFactory[] {
  const values: unknown[] = Array.isArray(exported) ? exported : [exported];
  if (values.length === 0) throw fileError(file, 'its default export is an empty list. Put a plugin in it');
  return values.map((value) => {
    if (!isFactory(value)) {
      const message =
        isObject(value) && isObject(value.definition)
          ? 'it exports a plugin that was called. Remove the (), and give any options in the config'
          : `its default export is ${show(value)}, not a plugin. Write export default ${PLUGIN_EXPORT}`;
      throw fileError(file, message);
    }
    const fault = faultOf(value.definition);
    if (fault !== undefined) throw fileError(file, fault);
    return value;
  });
}

/** Runs modules afresh, so that the plugins share no variable with those of another thread. */
export async function evaluateModules(
  all: readonly ModuleCode[],
  host: HostModules,
): Promise<PluginModule[]> {
  const modules: PluginModule[] = [];
  for (const code of all) {
    const exported = await evaluateConfig(code.bundle, code.path, host);
    modules.push({ ...code, factories: factoriesIn(exported, code.file) });
  }
  return modules;
}

/** A plugin with the name of a built-in takes its place. The others are off until a config lists them. */
export function catalogueWith(catalogue: Catalogue, modules: readonly PluginModule[] = []): Catalogue {
  const nameOf = ({ definition }: PluginFactory): string => definition.name;
  const own = new Map(modules.flatMap(({ factories }) => factories.map((each) => [nameOf(each), each])));
  const standard = catalogue.standard.map((each) => own.get(nameOf(each)) ?? each);
  // Of two plugins that are off and have the same key, the first counts.
  const optional = [
    ...[...own.values()].filter((each) => !standard.includes(each)),
    ...catalogue.optional.filter((each) => !own.has(nameOf(each))),
  ];
  return { standard, optional, shipped: catalogue.shipped ?? catalogue };
}
