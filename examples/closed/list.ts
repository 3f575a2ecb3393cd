import { type CommandContext, columns } from 'maglev-lb';
import { closedIn } from './key.ts';

export async function run(context: CommandContext, { shard }: { shard?: string }): Promise<void> {
  const read = async (): Promise<string[]> => {
    const file = await context.readConfig(context.args[0]);
    return closedIn(file.check(shard).config).map(({ name }) => name);
  };
  await context.printResult(read(), (names) => columns(names.map((name) => [name])));
}
