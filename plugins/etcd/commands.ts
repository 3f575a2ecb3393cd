import type { CommandDefinition } from 'maglev-lb';

export const commands: readonly CommandDefinition[] = [];
