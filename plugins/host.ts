import * as api from '../index.ts';
import * as linux from '../platform/linux/index.ts';
import type { HostModules } from '../runtime/config/evaluate.ts';
import * as plugins from './catalogue.ts';
import * as testing from './kit.ts';

/** What a config gets for each of the package's entry points, wherever on disk it lies. */
export const modules: HostModules = {
  'maglev-lb': api,
  'maglev-lb/linux': linux,
  'maglev-lb/plugins': plugins,
  'maglev-lb/testing': testing,
};
