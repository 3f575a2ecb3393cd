import { UserError } from '../platform/errors.ts';

/** Freezes a table of hooks, and makes a misspelt name an error that lists the right ones. */
export function hookTable<Hooks extends object>(hooks: Hooks): Hooks {
  return new Proxy(Object.freeze(hooks), {
    get(target, name) {
      if (typeof name === 'symbol' || name in target) return Reflect.get(target, name);
      throw new UserError(`there is no hook named "${name}". The hooks are ${Object.keys(hooks).join(', ')}`);
    },
  });
}
