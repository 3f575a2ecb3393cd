// A first look at the command line, which decides what commands there are before commander can read it.

export interface CommandLine {
  /** The name of the command that is to run, or to be explained. */
  readonly command: string | undefined;
  /** The arguments that are not flags. Some may be the values of flags. */
  readonly words: readonly string[];
  readonly plugins: readonly string[];
  readonly config: string | undefined;
}

/** `init` has a `--plugin` of its own, so nothing after that word is read. */
export function scanCommandLine(args: readonly string[]): CommandLine {
  const words: string[] = [];
  const values = { plugin: [] as string[], config: [] as string[] };
  for (let i = 0; i < args.length && args[i] !== '--' && words[0] !== 'init'; i++) {
    const [, flag, attached] = /^--(plugin|config)(?:=(.*))?$/s.exec(args[i]) ?? [];
    if (flag) {
      const value = attached ?? args.at(++i);
      if (value !== undefined) values[flag as keyof typeof values].push(value);
    } else if (!args[i].startsWith('-')) words.push(args[i]);
  }
  const command = words.at(words[0] === 'help' ? 1 : 0);
  return { command, words, plugins: values.plugin, config: values.config.at(-1) };
}
