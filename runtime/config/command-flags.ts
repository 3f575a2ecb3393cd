// The argument and flags that many commands share.
import type { CommandArgument, CommandFlag } from '../../core/parts/commands.ts';
import { schemas } from './values.ts';

/** The argument `[config]`, for `CommandContext.readConfig`. */
export const configArgument: CommandArgument = {
  usage: '[config]',
  help: 'the config file (default: maglev.config.* in this folder)',
};

export const shardFlag: CommandFlag = {
  usage: '--shard <name>',
  help: 'the shard to use (default: the VIPs that no shard claims)',
  schema: schemas.name,
};

/** `CommandContext.printResult` obeys it. */
export const jsonFlag: CommandFlag = { usage: '--json', help: 'print one JSON value' };
