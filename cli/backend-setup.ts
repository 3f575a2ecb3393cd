import { isIP } from 'node:net';
import { Command } from 'commander';
import type { Member, Vip } from '../core/config/model.ts';
import { parseAddress } from '../platform/address.ts';
import { UserError } from '../platform/errors.ts';
import { print } from '../platform/output.ts';
import { show, suggestion } from '../platform/wording.ts';
import { configArgument, parseName } from './options.ts';

interface Flags {
  readonly vip: string;
  readonly backend?: string;
}

function chooseBackends({ name, members }: Vip, wanted: string | undefined): readonly Member[] {
  if (members.length === 0)
    throw new UserError(`The VIP ${show(name)} has no backends. Add one to its pools`);
  if (wanted === undefined) return members;
  const text = isIP(wanted.trim()) ? parseAddress(wanted).text : wanted.trim();
  const chosen = members.filter((member) => member.address.text === text || member.name === text);
  if (chosen.length > 0) return chosen;
  const addresses = members.map(({ address }) => address.text);
  throw new UserError(`The VIP ${show(name)} has no backend ${show(wanted)}. ${suggestion(text, addresses)}`);
}

async function printSetup(path: string | undefined, flags: Flags): Promise<void> {
  const { findVip } = await import('./vips.ts');
  const { plainLog } = await import('../plugins/load.ts');
  const { needsOf } = await import('./hosts/backend-needs.ts');
  const { loadDeliveries } = await import('./hosts/plugin-checks.ts');
  const { backendScript } = await import('./hosts/backend-script.ts');
  const { withAddedBackends } = await import('../runtime/offline/planned.ts');
  const { control, at } = await findVip(path, flags.vip);
  const config = await withAddedBackends(control);
  const vip = config.vips[at];
  const families = chooseBackends(vip, flags.backend).map(({ address }) => address.family);
  const needs = needsOf(vip, families, await loadDeliveries(config));
  print(backendScript(vip.name, needs));
  for (const { text } of needs.tooWide) {
    plainLog.warn(
      `the VIP has too many addresses in ${text} to list, so the backend takes all of that prefix, and can reach no other service in it`,
    );
  }
}

export const backendSetupCommand: Command = new Command('backend-setup')
  .summary('print the commands that make a Linux backend serve a VIP')
  .description(
    "Print a shell script that makes a plain Linux backend end a VIP's tunnel and answer on its addresses. It runs nothing. The script is safe to run twice, and beside those of other VIPs.",
  )
  .addArgument(configArgument())
  .requiredOption('--vip <name>', 'the VIP, by its name in the config', parseName)
  .option('--backend <address>', 'only what this backend needs (default: what any of them needs)')
  .addHelpText('after', '\nExample:\n  maglev backend-setup --vip www | ssh 198.51.100.1 sudo sh')
  .action(printSetup);
