// Vets what a plugin gave to `definePlugin`. Types are not checked at load, and it may have been built for
// another version of this package.
import { API_VERSION, type PluginDefinition } from '../../core/plugin.ts';
import { show, suggestion } from '../../platform/wording.ts';

const FIELDS: Readonly<Record<keyof PluginDefinition, true>> = {
  name: true,
  apiVersion: true,
  options: true,
  keys: true,
  requires: true,
  commands: true,
  doctor: true,
  lab: true,
  reloadable: true,
  control: true,
  forward: true,
};

export function faultOfName(name: string): string | undefined {
  if (/^[a-z][a-z\d]*(-[a-z\d]+)*$/.test(name)) return undefined;
  return `${show(name)} cannot name a plugin. Use lower-case words and hyphens`;
}

/** What is wrong with a definition, if anything. */
export function faultOf(definition: PluginDefinition): string | undefined {
  const { name, apiVersion = 1, options, requires = [] } = definition;
  const plugin = `the plugin ${show(name)}`;
  if (apiVersion !== API_VERSION) {
    const advice = 'Upgrade maglev-lb, or use a release of the plugin that fits';
    return `${plugin} needs API version ${show(apiVersion)}, and this maglev-lb has ${API_VERSION}. ${advice}`;
  }
  const unknown = Object.keys(definition).find((field) => !Object.hasOwn(FIELDS, field));
  if (unknown !== undefined) {
    return `${plugin} has an unknown field, ${show(unknown)}. ${suggestion(unknown, Object.keys(FIELDS))}`;
  }
  if (options?._zod === undefined) {
    return `the options of ${plugin} are not a zod 4 schema. Write z.object({ … }), with z from "maglev-lb"`;
  }
  if (!Array.isArray(requires) || requires.some((other) => typeof other !== 'string' || faultOfName(other))) {
    return `"requires" of ${plugin} must be a list of plugins' names, such as ["tunnels"]`;
  }
  return faultOfName(name);
}
