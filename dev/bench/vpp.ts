// VPP's load balancer as a peer. The benchmark runs an installed VPP, and brings none.
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freeHugeMegabytes } from '../../platform/dpdk/huge-pages.ts';
import { UserError } from '../../platform/errors.ts';
import type { Forwarder, Seat } from './forwarders.ts';
import { after } from './program.ts';
import { BALANCER_MAC, NEXT_HOP_MAC, type Scenario, serviceOf } from './scenarios.ts';

/** VPP's buckets hold four flows and do not overflow, so it needs twice the entries to hold them all. */
const FLOWS_A_BUCKET = 2;
const SUBNET = {
  4: { own: '192.0.2.11/24', gateway: '192.0.2.1', all: '0.0.0.0/0', host: 32 },
  6: { own: '2001:db8::11/64', gateway: '2001:db8::1', all: '::/0', host: 128 },
};

const BUCKET_BYTES = 64;
const BASE_HEAP_MEGABYTES = 256;

function bucketsOf({ capacity }: Scenario): number {
  return 2 ** Math.ceil(Math.log2(capacity / FLOWS_A_BUCKET));
}

function commandsOf({ scenario, vdev }: Seat): string[] {
  const { family } = scenario;
  const { own, gateway, all, host } = SUBNET[family];
  const { source, vips, backends } = serviceOf(scenario);
  return [
    `create memif socket id 1 filename ${/socket=([^,]+)/.exec(vdev)?.[1]}`,
    `create interface memif id 0 socket-id 1 hw-addr ${BALANCER_MAC} slave ring-size 1024`,
    `set interface ip address memif1/0 ${own}`,
    'set interface state memif1/0 up',
    `set ip neighbor memif1/0 ${gateway} ${NEXT_HOP_MAC} static`,
    `ip route add ${all} via ${gateway} memif1/0`,
    `lb conf ip${family}-src-address ${source} buckets ${bucketsOf(scenario)} timeout 3600`,
    // A VIP of all ports spares VPP a second lookup.
    ...vips.flatMap((vip) => [
      `lb vip ${vip}/${host} encap gre${family} new_len 65536`,
      `lb as ${vip}/${host} ${backends.join(' ')}`,
    ]),
  ];
}

/** `prefix` is the folder that holds `bin/vpp`. */
export function vpp(prefix: string): Forwarder {
  const binary = join(prefix, 'bin/vpp');
  const libraries = join(prefix, 'lib');
  const folders = existsSync(libraries) ? ['.', ...readdirSync(libraries)] : [];
  const plugins = folders.map((folder) => join(libraries, folder, 'vpp_plugins')).find(existsSync);
  if (!existsSync(binary) || !plugins)
    throw new UserError(`${prefix} holds no bin/vpp with its vpp_plugins in lib/`);
  return {
    name: 'vpp',
    returns: 'gre',
    // Its lb plugin has a table for each VIP, and no plugins or reloads of ours.
    suits: (scenario) => scenario.vips === 1 && scenario.plugins.length === 0 && !scenario.reloads,
    command(seat) {
      const { prefix: files, cpu } = seat;
      writeFileSync(`${files}.commands`, `${commandsOf(seat).join('\n')}\n`);
      const heap = BASE_HEAP_MEGABYTES + Math.ceil((bucketsOf(seat.scenario) * BUCKET_BYTES) / 2 ** 20);
      const isHuge = freeHugeMegabytes() >= heap + BASE_HEAP_MEGABYTES;
      if (!isHuge)
        process.stderr.write(
          "Too few huge pages are free for VPP's heap, while maglev's flow table may get transparent ones.\n",
        );
      const page = isHuge ? '2M' : '4k';
      const settings = [
        `unix { nodaemon nosyslog runtime-dir ${files}.run startup-config ${files}.commands }`,
        `cpu { main-core ${cpu} }`,
        `memory { main-heap-size ${heap}M main-heap-page-size ${page} }`,
        `buffers { page-size ${page} }`,
        `plugins { path ${plugins} plugin default { disable } plugin lb_plugin.so { enable } plugin memif_plugin.so { enable } }`,
      ];
      writeFileSync(`${files}.conf`, settings.join('\n'));
      // It leaves files in /dev/shm, so it gets one of its own.
      return [
        'unshare',
        '--mount',
        ...after('mount -t tmpfs tmpfs /dev/shm', [binary, '-c', `${files}.conf`]),
      ];
    },
    // The generator waits for the link.
    ready: async () => {},
  };
}
