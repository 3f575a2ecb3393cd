// Arguments and options that several commands share.
import { Argument, InvalidArgumentError, Option } from 'commander';
import type { z } from 'zod';
import { schemas } from '../core/config/values.ts';
import { interfacePortShape } from '../runtime/config/port.ts';
import { attempt } from '../runtime/config/read.ts';

/** Reads a flag's value as a config would read it. */
export function parserOf<Value>(schema: z.ZodType<Value>): (text: string) => Value {
  const error = (_: unknown, message: string): never => {
    throw new InvalidArgumentError(`${message.startsWith('must') ? 'It ' : ''}${message}.`);
  };
  return (text) => attempt(schema, text, [], { error })?.data as Value;
}

/** Reads a flag that may be repeated, and whose values may be split by commas. */
export function listOf<Value>(schema: z.ZodType<Value>): (text: string, earlier?: Value[]) => Value[] {
  return (text, earlier = []) => [...earlier, ...text.split(',').map(parserOf(schema))];
}

export const parseName = parserOf(schemas.name);

export function configArgument(): Argument {
  return new Argument('[config]', 'the config file (default: maglev.config.* in this folder)');
}

export function shardOption(): Option {
  return new Option('--shard <name>', 'the shard to use (default: the VIPs that no shard claims)').argParser(
    parseName,
  );
}

export function interfaceOption(verb: string): Option {
  return new Option(
    '--interface <name>',
    `${verb} this Linux interface in place of the config's port`,
  ).argParser(parserOf(interfacePortShape.interface));
}

export function jsonOption(): Option {
  return new Option('--json', 'print one JSON value');
}
