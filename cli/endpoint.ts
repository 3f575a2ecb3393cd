import { Command, Option } from 'commander';
import type { Prefix } from '../platform/address.ts';
import type { Tunnel } from '../platform/linux/endpoint.ts';
import { logTo } from '../platform/log.ts';
import { complain, print } from '../platform/output.ts';
import { schemas } from '../runtime/config/values.ts';
import { listOf, parserOf } from './options.ts';

const TUNNELS: readonly Tunnel[] = ['gre', 'ipip', 'gue'];

interface Flags {
  readonly vip: Prefix[];
  readonly from?: Prefix[];
  readonly encap?: Tunnel[];
  readonly guePort?: number;
}

const vipSchema = schemas.prefix.refine(
  ({ address }) => address.bytes.some((byte) => byte !== 0),
  'The host would answer on addresses that are not its own. Name the VIPs',
);

async function runEndpoint({ vip, ...flags }: Flags): Promise<void> {
  const { startEndpoint } = await import('../platform/linux/endpoint.ts');
  const log = logTo((_level, message) => complain(message));
  const endpoint = startEndpoint({ vips: vip, ...flags, log });
  const stop = (): void => {
    endpoint.close();
    const counts = Object.entries(endpoint.counters).filter(
      ([name, count]) => count > 0 || name === 'delivered',
    );
    log.info(`Packets: ${counts.map(([name, count]) => `${count} ${name}`).join(', ')}`);
  };
  process.once('SIGINT', stop).once('SIGTERM', stop);
  print('ready\n');
}

export const endpointCommand: Command = new Command('endpoint')
  .summary('end tunnels on a backend whose kernel cannot')
  .description(
    'End GRE, IPIP and GUE tunnels on a backend whose kernel cannot, and make the host answer on the VIPs. Prints "ready" once it works, and leaves nothing behind. Needs root, or CAP_NET_ADMIN and CAP_NET_RAW.',
  )
  .addOption(
    new Option('--vip <address...>', 'addresses or CIDRs to answer on; packets for others are dropped')
      .argParser(listOf(vipSchema))
      .makeOptionMandatory(),
  )
  .option(
    '--from <cidr...>',
    "accept tunnels only from these, the balancers' addresses (default: any)",
    listOf(schemas.prefix),
  )
  .option(
    '--encap <kind...>',
    `the tunnels to end: ${TUNNELS.join(', ')} (default: all)`,
    listOf(schemas.oneOf(TUNNELS)),
  )
  .option('--gue-port <port>', 'the UDP port for GUE (default: 6080)', parserOf(schemas.port))
  .addHelpText('after', '\nExample:\n  maglev endpoint --vip 203.0.113.10 2001:db8:f::10 --from 192.0.2.0/24')
  .action(runEndpoint);
