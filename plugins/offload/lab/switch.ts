// The switches that a config's offload plugin names: each is a host on its cluster's network, with Open
// vSwitch and BIRD.
//
//   router:lan1 ── eth0:sw1, a port of the bridge br0, which holds the switch's addresses
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import type { Readable } from 'node:stream';
import type { Config } from '../../../core/config/model.ts';
import type { Address } from '../../../platform/address.ts';
import { UserError } from '../../../platform/errors.ts';
import { offload } from '../index.ts';
import { type Options, type SwitchOptions, sourcesOf } from '../options.ts';
import { bfdOf } from '../../bgp/lab/bird.ts';
import { exitStatus, type Host, quote } from '../../../lab/host.ts';
import { type Changes, type Network, requireTools } from '../../../lab/namespace.ts';
import { BALANCER_ASN, ROUTER_ASN } from '../../bgp/lab/peering.ts';
import { type Dual, FAMILIES, hostPrefix, unique } from '../../../lab/plan.ts';
import type { LabCluster } from '../../../lab/site.ts';

const MAX_SWITCHES = 16;
/** Among the hosts of a cluster's network, counted as balancers are. */
export const FIRST_SWITCH = 90;

function offloadOptionsIn({ plugins }: Config): Options | undefined {
  return plugins.find(({ definition }) => definition.name === offload.definition.name)?.options as Options;
}

/** The switches of a config. Throws if the lab cannot build them. */
export function switchesOf(config: Config): readonly SwitchOptions[] {
  const switches = offloadOptionsIn(config)?.switches ?? [];
  if (switches.length > MAX_SWITCHES) {
    throw new UserError(`${config.file}: the lab builds at most ${MAX_SWITCHES} switches. List fewer`);
  }
  if (switches.length > 0) requireTools({ 'ovs-vswitchd': 'openvswitch-switch', bird: 'bird2' });
  return switches;
}

/** The addresses that the config gives a switch. */
export function addressesOf(options: SwitchOptions): Address[] {
  return unique([options.address, options.bgp.address ?? options.address, ...sourcesOf(options)]);
}

export interface SwitchSetup {
  readonly network: Network;
  readonly router: Host;
  readonly cluster: LabCluster;
  readonly host: Host;
  /** Counts from 0 across the lab. */
  readonly index: number;
  /** Its addresses on the cluster's network, beside the config's. */
  readonly address: Dual;
  readonly mtu: number;
  readonly options: SwitchOptions;
}

export class LabSwitch {
  readonly host: Host;
  readonly name: string;
  readonly address: Dual;
  private readonly folder: string;
  private readonly env: NodeJS.ProcessEnv;
  private child: ChildProcess | undefined;

  constructor(readonly setup: SwitchSetup) {
    this.host = setup.host;
    this.name = setup.options.name;
    this.address = setup.address;
    this.folder = `${setup.network.scratch}/${setup.host.name}`;
    const folders = ['OVS_RUNDIR', 'OVS_DBDIR', 'OVS_LOGDIR', 'OVS_SYSCONFDIR'];
    this.env = Object.fromEntries(folders.map((name) => [name, this.folder]));
  }

  /** Its host and link. The kernel must keep off `eth0`, whose frames are the bridge's. */
  changes(): Changes {
    const { host, router, cluster, mtu, options } = this.setup;
    const lan = `lan${cluster.number}`;
    return {
      hosts: [host],
      links: [
        [
          { host: router, name: host.name, mtu, bridge: lan },
          { host, name: 'eth0', mtu },
        ],
      ],
      ip: [
        [host, 'link set dev eth0 arp off'],
        [router, ...addressesOf(options).map(({ text }) => `route add ${text} dev ${lan}`)],
      ],
    };
  }

  /** A balancer reaches the switch in one hop, as BGP expects. */
  routesFrom(balancer: Host): Changes {
    return {
      ip: [[balancer, ...addressesOf(this.setup.options).map(({ text }) => `route add ${text} dev eth0`)]],
    };
  }

  /** Starts it with no rules of ours. The switch is the first process of a PID namespace, so BIRD dies with it. */
  async start(): Promise<void> {
    const outside = this.setup.network.outside(this.folder);
    rmSync(outside, { recursive: true, force: true });
    mkdirSync(outside);
    writeFileSync(`${outside}/bird.conf`, this.birdConfig());
    const child = this.host.spawn(['unshare', '--pid', '--kill-child', 'sh', '-ec', this.script()], {
      env: this.env,
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    this.child = child;
    let complaint = '';
    child.stderr?.on('data', (text) => {
      complaint = `${complaint}${text}`.slice(-2000);
    });
    const [said] = await Promise.race([once(child.stdout as Readable, 'data'), once(child, 'close')]);
    if (String(said).trim() !== 'ready')
      throw new UserError(`The switch ${this.name} did not start. ${complaint}`.trim());
  }

  /** Like a power cut: nothing is said to anyone. */
  async kill(): Promise<void> {
    this.child?.kill('SIGKILL');
    if (this.child) await exitStatus(this.child);
  }

  /** Runs one of Open vSwitch's tools against this switch, whose bridge is `br0`. */
  exec(command: readonly string[]): Promise<string> {
    return this.host.exec(command, { env: this.env });
  }

  private script(): string {
    const { options, address, cluster, mtu, index } = this.setup;
    const listen = options.address.family === 4 ? options.address.text : `[${options.address.text}]`;
    const mac = `02:00:00:04:00:${(index + 1).toString(16).padStart(2, '0')}`;
    const tunnel = 'remote_ip=flow local_ip=flow packet_type=legacy_l3 tos=inherit'.replace(
      /\S+/g,
      'options:$&',
    );
    const port = quote(options.tunnelPort);
    const named = addressesOf(options).filter(({ text, family }) => text !== address[family]);
    const ip = [
      'link set dev br0 up',
      `address replace ${address[4]}/24 dev br0`,
      `address replace ${address[6]}/64 dev br0`,
      ...named.map((one) => `address replace ${hostPrefix(one).text} dev br0`),
      ...FAMILIES.map((family) => `route replace default via ${cluster.gateway[family]} dev br0`),
    ];
    return `cd ${this.folder}
      echo 1 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6
      ovsdb-tool create
      ovsdb-server --remote=punix:db.sock --detach -vsyslog:off -vconsole:err
      (
        trap 'echo failed' EXIT
        ovs-vsctl -vsyslog:off --timeout=60 init \\
          -- set open_vswitch . other_config:n-handler-threads=1 other_config:n-revalidator-threads=1 \\
          -- add-br br0 -- set bridge br0 datapath_type=netdev other_config:hwaddr=${mac} \\
          -- set interface br0 mtu_request=${mtu} -- add-port br0 eth0 \\
          -- add-port br0 ${port} -- set interface ${port} type=gre ${tunnel}
        printf '%s\\n' ${ip.map(quote).join(' ')} | ip -batch -
        ovs-vsctl -vsyslog:off --timeout=60 set-controller br0 ${quote(`ptcp:${options.port}:${listen}`)}
        bird -c bird.conf -s bird.ctl
        trap 'echo ready' EXIT
      ) &
      exec ovs-vswitchd --pidfile --disable-system -vsyslog:off -vconsole:warn`;
  }

  /** BIRD passes on to the router the host routes that the leading balancer gives it. */
  private birdConfig(): string {
    const { options, address, cluster } = this.setup;
    const { config } = cluster.balancers[0];
    const { interval, multiplier } = bfdOf(cluster) ?? {};
    const { asn, port, password, address: local = options.address } = options.bgp;
    if (password !== undefined && /["\n]/.test(password)) {
      throw new UserError(
        `${config.file}: BIRD takes no quote or line break in a password. Change ${this.name}'s`,
      );
    }
    const range = local.family === 4 ? '0.0.0.0/0' : '::/0';
    const balancerAsn = offloadOptionsIn(config)?.asn ?? BALANCER_ASN;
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
        local ${address[4]} as ${BALANCER_ASN};
        neighbor ${cluster.gateway[4]} as ${ROUTER_ASN};
        bfd on;
        connect delay time 1;
        connect retry time 1;
        error wait time 1, 1;
        ${FAMILIES.map((f) => `ipv${f} { import none; export all; next hop address ${address[f]}; };`).join(' ')}
      }`;
  }
}
