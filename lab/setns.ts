import { compileNative, loadAddon } from '../platform/linux/compile.ts';

interface SetnsAddon {
  enterNetwork(namespaceFile: string): void;
}

export function compileSetnsAddon(): string {
  return compileNative({ name: 'setns', folder: 'lab', sources: ['setns.c'], kind: 'addon' });
}

let loaded: SetnsAddon | undefined;

/** Sockets and devices that this thread makes from now on belong to that host. Earlier ones stay put. */
export function enterNetwork(namespaceFile: string): void {
  loaded ??= loadAddon<SetnsAddon>(compileSetnsAddon());
  loaded.enterNetwork(namespaceFile);
}
