// What a plugin adds to the `maglev` command.

export interface CommandDefinition {
  readonly name: string;
}
