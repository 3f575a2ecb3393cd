// Arguments and options that several commands share.
import { Argument, Option } from 'commander';

export function configArgument(): Argument {
  return new Argument('[config]', 'the config file (default: maglev.config.* in this folder)');
}

export function shardOption(): Option {
  return new Option('--shard <name>', 'the shard to use (default: the VIPs that no shard claims)');
}

export function jsonOption(): Option {
  return new Option('--json', 'print one JSON value');
}
