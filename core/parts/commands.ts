// What a plugin adds to the `maglev` command, and what a command is given to work with.
import type { z } from 'zod';
import type { Log } from '../../platform/log.ts';
import type * as packets from '../../platform/packets.ts';
import type { Config } from '../config/model.ts';
import type { PlannedVip } from '../control/api.ts';
import type { Plugin } from '../plugin.ts';

export interface CommandArgument {
  /** `<name>` if it must be given, and `[name]` if it may be. */
  readonly usage: string;
  readonly help: string;
}

export interface CommandFlag {
  /** `--dry-run` for a switch, or `--key-file <file>` for a value. They reach `run` as `dryRun` and `keyFile`. */
  readonly usage: string;
  readonly help: string;
  /** Reads the value. Without it, the value is the text that was typed. */
  readonly schema?: z.ZodType;
  /** As a user would type it. */
  readonly default?: string;
  readonly required?: boolean;
  /** It may be given many times, and its values come as one list. */
  readonly repeatable?: boolean;
  /** The name of a flag that cannot be given with this one, such as `keyFile`. */
  readonly conflicts?: string;
}

export interface CommandDefinition {
  readonly name: string;
  /** One line, for the list of commands. */
  readonly summary: string;
  /** For the command's own help. The default is the summary. */
  readonly description?: string;
  readonly arguments?: readonly CommandArgument[];
  readonly flags?: readonly CommandFlag[];
  readonly subcommands?: readonly CommandDefinition[];
  /** Write `() => import('./file.ts')`, so that the code loads only when the command runs. */
  readonly load?: () => Promise<{ run(context: CommandContext, flags: never): void | Promise<void> }>;
}

/** A VIP with the backends that plugins leave it, when all of them are healthy. */
export type OfflineVip = Pick<PlannedVip, 'config' | 'members' | 'backends'>;

/** One shard of a valid config, with its plugins set up in memory. It needs no root, DPDK or network. */
export interface OfflineShard {
  readonly config: Config;
  vips(): Promise<readonly OfflineVip[]>;
  /** Runs Ethernet frames through the pipeline, and gives those that leave. Flows last from call to call. */
  send(frames: readonly Uint8Array[]): Promise<Buffer[]>;
}

/** A config that has been read. Each method throws an error that lists what is wrong with it. */
export interface ConfigFile {
  /** As messages show it. */
  readonly name: string;
  /** Absolute. */
  readonly path: string;
  /** Checks one shard fully, and prints its warnings unless `quiet`. `plugins` join the config's own. */
  check(shard?: string, options?: { quiet?: boolean; plugins?: readonly Plugin[] }): OfflineShard;
  /** The config without a shard, and then that of each shard. */
  shards(): Config[];
  /** Checks every shard, and gives a VIP of any of them. */
  findVip(name: string): Promise<OfflineVip>;
  /** For one plugin's options. A file that is being edited may be wrong elsewhere, and still give those. */
  configFor(plugin: string, shard?: string): Config;
  /** Checks every shard, and gives what a push carries: pools, VIPs, prefix groups and the hash seed. */
  fleetPart(shard?: string): { json: string; config: Config; fingerprint(): Promise<string> };
}

/** A command fails by throwing a `UserError`, or by setting `process.exitCode`. */
export interface CommandContext {
  /** The command's arguments, in order. */
  readonly args: readonly string[];
  /** Validates flags together. An error names the flag as it is typed. */
  readFlags<Schema extends z.ZodType>(schema: Schema, flags: object): z.output<Schema>;
  /** Writes to standard output, and escapes what would steer a terminal. It adds no line end. */
  print(text: string): void;
  printJson(value: unknown): void;
  /** Prints a result as `describe` words it, or as JSON with `--json`. Then a failure is one JSON value too. */
  printResult<Result>(pending: Promise<Result>, describe: (result: Result) => string): Promise<Result>;
  /** Writes to standard error, and ends the line. */
  complain(message: string): void;
  /** Lines on standard error that start with their level, such as `warning:`. */
  readonly log: Log;
  /** The name of the `maglev.config.*` in the working directory, if there is one. */
  findConfig(): Promise<string | undefined>;
  /** Reads a config, by default that of the working directory, with the plugins of `--plugin`. */
  readConfig(path?: string): Promise<ConfigFile>;
  /** Reads a JSON or YAML file. `advice` follows the error for one that is empty. */
  readData(path: string, advice: string): Promise<unknown>;
  /** Builders of Ethernet frames, as in the test kit. */
  readonly packets: Pick<typeof packets, 'tcp' | 'udp' | 'sctp' | 'fragment'>;
}
