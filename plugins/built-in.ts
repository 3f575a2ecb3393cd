// The plugins of the catalogue, as the runtime takes them.
import type { PluginFactory } from '../core/plugin.ts';
import type { Catalogue } from '../runtime/config/resolve.ts';
import * as exported from './catalogue.ts';

/** These are on unless a config disables them. Taps of one stage run in this order. */
const STANDARD = ['vip-match', 'conntrack', 'maglev', 'fragments', 'tunnels', 'icmp', 'health', 'inspect'];

const factories = Object.values<unknown>(exported).filter(
  (value): value is PluginFactory => typeof value === 'function' && 'definition' in value,
);

export const catalogue: Catalogue = {
  standard: STANDARD.flatMap((name) => factories.filter(({ definition }) => definition.name === name)),
  optional: factories.filter(({ definition }) => !STANDARD.includes(definition.name)),
};
