import { Command } from 'commander';
import type { Member } from '../../../core/config/model.ts';
import { oneLine } from '../../../platform/wording.ts';
import { columns } from '../../../platform/columns.ts';
import { configArgument, jsonOption, parseName } from '../../../cli/options.ts';
import { print, printJson } from '../../../platform/output.ts';

async function printTable(path: string | undefined, options: { vip: string; json?: boolean }): Promise<void> {
  const { lookupTable } = await import('../index.ts');
  const { findVip } = await import('../../../cli/vips.ts');
  const { planOf } = await import('../../../runtime/offline/planned.ts');
  const { control, at } = await findVip(path, options.vip);
  const vip = control.config.vips[at];
  const { members = vip.members, backends: all = members } = (await planOf(control))?.vips[at] ?? {};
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
    printJson({ vip: vip.name, size: table.length, backends, slots });
    return;
  }
  const rows = backends.map(({ name, address, weight, slots }) => {
    return [name, address, `${weight}`, `${slots}`, `${((100 * slots) / table.length).toFixed(2)}%`];
  });
  print(
    `${oneLine(vip.name)}: ${table.length} slots\n${columns([['Backend', 'Address', 'Weight', 'Slots', 'Share'], ...rows])}`,
  );
  if (counts.has(undefined)) print('No backend has a weight, so new flows are dropped.\n');
}

export const tableCommand: Command = new Command('table')
  .summary("print each backend's share of a VIP")
  .description(
    "Build a VIP's lookup table with every backend healthy, and print each backend's share. With --json it also lists every slot.",
  )
  .addArgument(configArgument())
  .requiredOption('--vip <name>', 'the VIP, by its name in the config', parseName)
  .addOption(jsonOption())
  .action(printTable);
