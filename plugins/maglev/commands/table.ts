import { type CommandContext, columns, type Member, oneLine } from 'maglev-lb';
import { lookupTable } from '../keys.ts';

export async function run(context: CommandContext, options: { vip: string; json?: boolean }): Promise<void> {
  const file = await context.readConfig(context.args[0]);
  const { config: vip, members, backends: all } = await file.findVip(options.vip);
  const table = lookupTable(vip, members);
  const counts = new Map<Member | undefined, number>();
  for (const member of table) counts.set(member, (counts.get(member) ?? 0) + 1);
  // A plugin may have given a backend another weight, or left it out.
  const serving = new Map(members.map((member) => [member.address.text, member]));
  const backends = all.map((backend) => {
    const member = serving.get(backend.address.text) ?? backend;
    return {
      name: member.name,
      address: member.address.text,
      weight: member.weight,
      slots: counts.get(member) ?? 0,
    };
  });

  if (options.json) {
    const slots = table.flatMap((member) => member?.address.text ?? []);
    context.printJson({ vip: vip.name, size: table.length, backends, slots });
    return;
  }
  const rows = backends.map(({ name, address, weight, slots }) => {
    return [name, address, `${weight}`, `${slots}`, `${((100 * slots) / table.length).toFixed(2)}%`];
  });
  context.print(
    `${oneLine(vip.name)}: ${table.length} slots\n${columns([['Backend', 'Address', 'Weight', 'Slots', 'Share'], ...rows])}`,
  );
  if (counts.has(undefined)) context.print('No backend has a weight, so new flows are dropped.\n');
}
