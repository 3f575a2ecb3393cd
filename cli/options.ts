// Arguments and options that several commands share.
import { Argument, InvalidArgumentError, Option } from 'commander';
import type { z } from 'zod';
import type { CommandArgument, CommandFlag } from '../core/parts/commands.ts';
import * as common from '../runtime/config/command-flags.ts';
import { interfacePortShape } from '../runtime/config/port.ts';
import { attempt } from '../runtime/config/read.ts';
import { schemas } from '../runtime/config/values.ts';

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

export function argumentOf({ usage, help }: CommandArgument): Argument {
  return new Argument(usage, help);
}

export function optionOf(flag: CommandFlag): Option {
  const option = new Option(flag.usage, flag.help).makeOptionMandatory(flag.required ?? false);
  const read = flag.schema ? parserOf(flag.schema) : (text: string): unknown => text;
  const usual = flag.default === undefined ? undefined : read(flag.default);
  const usualList = [usual].flat();
  if (usual !== undefined) option.default(flag.repeatable ? usualList : usual, JSON.stringify(flag.default));
  if (flag.conflicts !== undefined) option.conflicts(flag.conflicts);
  if (!flag.repeatable) return flag.schema ? option.argParser(read) : option;
  return option.argParser((text, earlier: unknown[] = []) =>
    (earlier === usualList ? [] : earlier).concat(read(text)),
  );
}

export function configArgument(): Argument {
  return argumentOf(common.configArgument);
}

export function shardOption(): Option {
  return optionOf(common.shardFlag);
}

export function interfaceOption(verb: string): Option {
  return new Option(
    '--interface <name>',
    `${verb} this Linux interface in place of the config's port`,
  ).argParser(parserOf(interfacePortShape.interface));
}

export function jsonOption(): Option {
  return optionOf(common.jsonFlag);
}
