import { Command } from 'commander';
import { plural } from '../platform/columns.ts';
import { print } from '../platform/output.ts';
import type { Finding } from './hosts/finding.ts';
import { configArgument, interfaceOption, jsonOption, shardOption } from './options.ts';

interface Flags {
  readonly shard?: string;
  readonly backend?: boolean;
  readonly interface?: string;
  readonly json?: boolean;
}

async function examine(path: string | undefined, flags: Flags): Promise<Finding[]> {
  const { runHere } = await import('./hosts/network-view.ts');
  if (flags.backend) {
    const { loadVips } = await import('./vips.ts');
    const { examineBackend } = await import('./hosts/backend-doctor.ts');
    return examineBackend((await loadVips(path, flags.shard)).vips, runHere);
  }
  const { portWith, prepareOffline, readSource, resolveSource } = await import('../plugins/load.ts');
  const { examineBalancer } = await import('./hosts/balancer-doctor.ts');
  const { withPluginChecks } = await import('./hosts/plugin-checks.ts');
  const { catalogue } = await import('../plugins/built-in.ts');
  const { catalogueWith } = await import('../runtime/config/plugin-module.ts');
  const source = await readSource(path);
  const { config, queues } = prepareOffline(() => resolveSource(source, flags.shard));
  const here = { ...config, port: portWith(config, flags.interface) };
  const general = await examineBalancer(here, queues, runHere);
  return withPluginChecks('balancer', general, here, runHere, catalogueWith(catalogue, source.modules));
}

async function printFindings(path: string | undefined, flags: Flags): Promise<void> {
  const { formatFindings } = await import('./hosts/finding.ts');
  const findings = await examine(path, flags);
  const [failures, warnings] = ['failure', 'warning'].map(
    (wanted) => findings.filter(({ level }) => level === wanted).length,
  );
  print(
    flags.json
      ? `${JSON.stringify({ failures, warnings, findings })}\n`
      : `${formatFindings(findings)}\n${plural(failures, 'failure')}, ${plural(warnings, 'warning')}.\n`,
  );
  if (failures > 0) process.exitCode = 1;
}

export const doctorCommand: Command = new Command('doctor')
  .summary('check this host, and say how to mend what is wrong')
  .description(
    'Check this host as a balancer or as a backend, and print each problem with its fix. It changes no setting, but it opens a free NIC that is bound for DPDK, to try it. Exits 1 if there is a failure; warnings do not count.',
  )
  .addArgument(configArgument())
  .addOption(shardOption())
  .option('--backend', 'check this host as a backend of each VIP that lists one of its addresses')
  .addOption(interfaceOption('check').conflicts('backend'))
  .addOption(jsonOption())
  .action(printFindings);
