import { Command } from 'commander';
import { configArgument, jsonOption, parseName } from './options.ts';

export const probeCommand: Command = new Command('probe')
  .summary('check from outside that each VIP answers, and how fast')
  .description(
    "Connect to each VIP of a config as a client would, and print whether it answers and how fast. Where the VIP's pool has an http, https, udp or dns check on the same port, that is what is asked. Exits 1 if a VIP is down, or if none could be probed.",
  )
  .addArgument(configArgument())
  .option('--shard <name>', "only this shard's VIPs (default: every VIP in the file)", parseName)
  .option('--vip <name>', 'only this VIP')
  .option('--address <address>', 'with --vip: the address to use, of a prefix or a prefix group')
  .option('--port <port>', 'with --vip: the port to use, of a range')
  .option('--timeout <time>', 'for each probe (default: 2s)')
  .option('--interval <time>', 'probe again this often, and print what changes (default with --listen: 15s)')
  .option('--rounds <count>', 'stop after this many rounds')
  .option('--metrics-file <file>', 'write Prometheus metrics there after each round')
  .option('--listen <address:port>', 'serve them at /metrics')
  .addOption(jsonOption())
  .action(async (path: string | undefined, options: object): Promise<void> => {
    const { monitor } = await import('../plugins/health/commands/probe.ts');
    await monitor(path, options);
  });
