// For a plugin's commands.
export type { CommandDefinition } from '../../core/parts/commands.ts';
