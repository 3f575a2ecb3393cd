// For a plugin's commands.
export { describeAddress, describeService } from '../../core/config/describe.ts';
export { grouped } from '../../core/config/limits.ts';
export type {
  CommandContext,
  CommandDefinition,
  CommandFlag,
  ConfigFile,
} from '../../core/parts/commands.ts';
export { fileError } from '../../platform/capture/files.ts';
export { columns, plural } from '../../platform/columns.ts';
export { expected, oneLine, show, suggestion } from '../../platform/wording.ts';
export { configArgument, jsonFlag, shardFlag } from '../config/command-flags.ts';
export { type DataReader, dataReader } from '../config/data-reader.ts';
export { dryRun } from '../offline/planned.ts';
