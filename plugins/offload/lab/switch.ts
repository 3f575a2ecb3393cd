// A switch in the lab: a host on its cluster's network, with Open vSwitch and BIRD.
//
//   router:lan1 ── eth0:sw1, a port of the bridge br0, which holds the switch's addresses
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import {
  type Address,
  type LabCluster,
  type LabContext,
  type LabHost,
  messageOf,
  shellQuote,
  UserError,
} from 'maglev-lb';
import type { LabPeering } from '../../bgp/index.ts';
import { type Options, type SwitchOptions, sourcesOf } from '../options.ts';

const FAMILIES = [4, 6] as const;

/** The addresses that the config gives a switch. */
export function addressesOf(options: SwitchOptions): Address[] {
  const all = [options.address, options.bgp.address ?? options.address, ...sourcesOf(options)];
  return [...new Map(all.map((address) => [address.text, address])).values()];
}

export interface SwitchSetup {
  readonly lab: LabContext<Options>;
  readonly cluster: LabCluster;
  readonly host: LabHost;
  /** Counts from 0 across the lab. */
  readonly index: number;
  /** Its addresses on the cluster's network, beside the config's. */
  readonly address: LabCluster['gateway'];
  readonly peering: LabPeering;
  readonly options: SwitchOptions;
}

export class LabSwitch {
  readonly host: LabHost;
  readonly name: string;
  readonly address: SwitchSetup['address'];
  private readonly folder: string;
  private readonly env: NodeJS.ProcessEnv;
  private running: { kill(): Promise<void> } | undefined;

  constructor(readonly setup: SwitchSetup) {
    this.host = setup.host;
    this.name = setup.options.name;
    this.address = setup.address;
    this.folder = `${setup.lab.scratch}/${setup.host.name}`;
    const folders = ['OVS_RUNDIR', 'OVS_DBDIR', 'OVS_LOGDIR', 'OVS_SYSCONFDIR'];
    this.env = Object.fromEntries(folders.map((name) => [name, this.folder]));
  }

  /** Starts it with no rules of ours. The switch is the first process of a PID namespace, so BIRD dies with it. */
  async start(): Promise<void> {
    const outside = this.setup.lab.outside(this.folder);
    rmSync(outside, { recursive: true, force: true });
    mkdirSync(outside);
    writeFileSync(`${outside}/bird.conf`, this.birdConfig());
    const command = ['unshare', '--pid', '--kill-child', 'sh', '-ec', this.script()];
    this.running = await this.host.launch(command, { env: this.env }).catch((error: unknown) => {
      throw new UserError(`The switch ${this.name} did not start. ${messageOf(error)}`);
    });
  }

  /** Like a power cut: nothing is said to anyone. */
  async kill(): Promise<void> {
    await this.running?.kill();
  }

  /** Runs one of Open vSwitch's tools against this switch, whose bridge is `br0`. */
  exec(command: readonly string[]): Promise<string> {
    return this.host.exec(command, { env: this.env });
  }

  private script(): string {
    const { options, address, cluster, lab, index } = this.setup;
    const listen = options.address.family === 4 ? options.address.text : `[${options.address.text}]`;
    const mac = `02:00:00:04:00:${(index + 1).toString(16).padStart(2, '0')}`;
    const tunnel = 'remote_ip=flow local_ip=flow packet_type=legacy_l3 tos=inherit'.replace(
      /\S+/g,
      'options:$&',
    );
    const port = shellQuote(options.tunnelPort);
    const named = addressesOf(options).filter(({ text, family }) => text !== address[family]);
    const ip = [
      'link set dev br0 up',
      `address replace ${address[4]}/24 dev br0`,
      `address replace ${address[6]}/64 dev br0`,
      ...named.map((one) => `address replace ${one.text}/${8 * one.bytes.length} dev br0`),
      ...FAMILIES.map((family) => `route replace default via ${cluster.gateway[family]} dev br0`),
    ];
    // The kernel must keep off eth0, whose frames are the bridge's.
    return `cd ${this.folder}
      ip link set dev eth0 arp off
      echo 1 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6
      ovsdb-tool create
      ovsdb-server --remote=punix:db.sock --detach -vsyslog:off -vconsole:err
      (
        trap 'echo failed' EXIT
        ovs-vsctl -vsyslog:off --timeout=60 init \\
          -- set open_vswitch . other_config:n-handler-threads=1 other_config:n-revalidator-threads=1 \\
          -- add-br br0 -- set bridge br0 datapath_type=netdev other_config:hwaddr=${mac} \\
          -- set interface br0 mtu_request=${lab.mtu} -- add-port br0 eth0 \\
          -- add-port br0 ${port} -- set interface ${port} type=gre ${tunnel}
        printf '%s\\n' ${ip.map(shellQuote).join(' ')} | ip -batch -
        ovs-vsctl -vsyslog:off --timeout=60 set-controller br0 ${shellQuote(`ptcp:${options.port}:${listen}`)}
        bird -c bird.conf -s bird.ctl
        trap 'echo ready' EXIT
      ) &
      exec ovs-vswitchd --pidfile --disable-system -vsyslog:off -vconsole:warn`;
  }

  /** BIRD passes on to the router the host routes that the leading balancer gives it. */
  private birdConfig(): string {
    const { lab, options, address, cluster, peering } = this.setup;
    const { config } = cluster.balancers[0];
    const { interval, multiplier } = peering.bfd;
    const { asn, port, password, address: local = options.address } = options.bgp;
    if (password !== undefined && /["\n]/.test(password)) {
      throw new UserError(
        `${config.file}: BIRD takes no quote or line break in a password. Change ${this.name}'s`,
      );
    }
    const range = local.family === 4 ? '0.0.0.0/0' : '::/0';
    const balancerAsn = lab.optionsIn(config)?.asn ?? peering.asn;
    return `router id ${address[4]};
      protocol device {}
      protocol bfd { interface "br0" { interval ${interval} ms; multiplier ${multiplier}; }; }
      protocol bgp balancers {
        local ${local.text} port ${port} as ${asn};
        neighbor range ${range} ${balancerAsn === asn ? 'internal' : 'external'};
        multihop;
        ${password === undefined ? '' : `password "${password}";`}
        error wait time 1, 1;
        ipv4 { import where net.len = 32; export none; };
        ipv6 { import where net.len = 128; export none; };
      }
      protocol bgp uplink {
        local ${address[4]} as ${peering.asn};
        neighbor ${cluster.gateway[4]} as ${peering.routerAsn};
        bfd on;
        connect delay time 1;
        connect retry time 1;
        error wait time 1, 1;
        ${FAMILIES.map((f) => `ipv${f} { import none; export all; next hop address ${address[f]}; };`).join(' ')}
      }`;
  }
}
