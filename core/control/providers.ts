/** Remembers which plugin last put a value under each key's name, to notice two that use one name. */
export class Providers {
  private readonly plugins = new Map<string, string>();

  constructor(
    private readonly verb: string,
    private readonly warn: (message: string) => void,
  ) {}

  note(name: string, plugin: string): void {
    const other = this.plugins.get(name) ?? plugin;
    this.plugins.set(name, plugin);
    if (other === plugin) return;
    const clash = `the plugins "${other}" and "${plugin}" both ${this.verb} a key named ${JSON.stringify(name)}`;
    this.warn(`${clash}, and only the value of "${plugin}" counts. Give one of the keys another name`);
  }
}
