// A private network of hosts, for the lab, the tests and the benchmarks. It needs no root.
//
//   const network = await createNetwork();
//   const [a, b] = await network.addHosts('a', 'b');
//   await network.link(
//     { host: a, name: 'eth0', addresses: ['10.0.0.1/24'] },
//     { host: b, name: 'eth0', addresses: ['10.0.0.2/24'] },
//   );
//   await a.exec(['ping', '-c1', '10.0.0.2']);
//   await network.close();
//
// Everything lives in one PID and mount namespace, whose first process reads a pipe from its owner.
// However the owner ends, the pipe closes, that process ends, and the kernel removes all the rest.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { UserError } from '../platform/errors.ts';
import { commandPid, exitStatus, Host, hostEnvironment, quote, type Sysctls, sysctlScript } from './host.ts';

export { commandPid, exitStatus, Host, type RunResult } from './host.ts';

export interface Interface {
  readonly host: Host;
  readonly name: string;
  /** With their prefix lengths, such as `10.0.0.1/24`. */
  readonly addresses?: readonly string[];
  readonly mac?: string;
  readonly mtu?: number;
}

export interface LinkEnd extends Interface {
  /** A bridge on the same host that this end is a port of. */
  readonly bridge?: string;
  /** How many receive and transmit queues it has. */
  readonly queues?: number;
}

/** Many changes made in one step, which is far quicker than a call for each. They happen in this order. */
export interface Changes {
  /** From `Network.host`. */
  readonly hosts?: readonly Host[];
  readonly sysctls?: readonly (readonly [Host, Sysctls])[];
  readonly bridges?: readonly Interface[];
  readonly links?: readonly (readonly [LinkEnd, LinkEnd])[];
  /** Commands for `ip`, such as `route add …`. */
  readonly ip?: readonly (readonly [Host, ...string[]])[];
}

/** A new host inherits some of the machine's settings, so these are always written. */
const HOST_SYSCTLS: Sysctls = {
  'net.ipv4.ip_forward': 0,
  'net.ipv4.ip_unprivileged_port_start': 0,
  ...Object.fromEntries(
    ['all', 'default'].flatMap((scope) => [
      [`net.ipv4.conf.${scope}.rp_filter`, 0],
      [`net.ipv4.conf.${scope}.arp_ignore`, 0],
      [`net.ipv6.conf.${scope}.disable_ipv6`, 0],
      [`net.ipv6.conf.${scope}.accept_dad`, 0],
      [`net.ipv6.conf.${scope}.accept_ra`, 0],
    ]),
  ),
};

/** With these on, a veth hands its peer unfinished checksums and oversize frames. */
const OFFLOADS_OFF = 'rx off tx off tso off gso off gro off rxvlan off txvlan off';

/** A folder that every system has and no command here needs. Inside, an empty tmpfs covers it. */
const SCRATCH = existsSync('/run/lock') ? '/run/lock' : '/dev/shm';

const BUILDER = '_builder';

/** Throws unless each command is installed. The values name the Debian packages that hold them. */
export function requireTools(packages: Readonly<Record<string, string>>): void {
  const folders = (hostEnvironment().PATH ?? '').split(':');
  const missing = Object.keys(packages).filter((tool) => !folders.some((f) => existsSync(join(f, tool))));
  if (missing.length === 0) return;
  const names = [...new Set(missing.map((tool) => packages[tool]))].join(' ');
  throw new UserError(`The lab needs ${missing.join(' and ')}. Run: sudo apt-get install ${names}`);
}

export class Network {
  /** A folder that all hosts share and that ends with the network, as the hosts see it. */
  readonly scratch: string = SCRATCH;
  /** Resolves when the network is gone, for whatever reason. */
  readonly closed: Promise<void>;
  /** A host with no links, on which the others are built. */
  readonly builder: Host;
  private readonly enter: readonly string[];
  private readonly running = new Set<ChildProcess>();
  private lastIndex = 1000;

  constructor(
    private readonly keeper: ChildProcess,
    /** The first process of the PID namespace. */
    readonly pid: number,
    ownUsers: boolean,
  ) {
    const user = ownUsers ? ['--user', '--preserve-credentials'] : [];
    this.enter = ['nsenter', `--target=${pid}`, ...user, '--mount', '--pid'];
    this.builder = this.host(BUILDER);
    this.closed = exitStatus(keeper).then(() => {});
  }

  /** The path by which the network's owner reaches a path of the hosts, such as one in `scratch`. */
  outside(path: string): string {
    return `/proc/${this.pid}/root${path}`;
  }

  /** A handle for the host of this name. It makes nothing: see `addHosts` and `apply`. */
  host(name: string): Host {
    if (!/^\w[\w.-]*$/.test(name)) throw new Error(`${JSON.stringify(name)} cannot name a host`);
    return new Host(name, [...this.enter, `--net=${this.outside(namespaceFile(name))}`], this.running);
  }

  /** Makes hosts that have only loopback. Their IPv6 addresses work at once, with no wait for DAD. */
  async addHosts(...names: readonly string[]): Promise<Host[]> {
    const hosts = names.map((name) => this.host(name));
    await this.apply({ hosts });
    return hosts;
  }

  /** Joins two hosts with a veth pair that is up and has its offloads off. */
  link(a: LinkEnd, b: LinkEnd): Promise<void> {
    return this.apply({ links: [[a, b]] });
  }

  addBridge(bridge: Interface): Promise<void> {
    return this.apply({ bridges: [bridge] });
  }

  async apply({ hosts = [], sysctls = [], bridges = [], links = [], ip = [] }: Changes): Promise<void> {
    const ends = links.flat();
    const script = [
      ...hosts.map(createHost),
      ...sysctls.map(([host, settings]) => on(host, `sh -ec ${quote(sysctlScript(settings))}`)),
      ...ipBatches([
        ...bridges.map((bridge) => [bridge.host, createBridge(bridge)] as const),
        ...links.map(([a, b]) => [a.host, this.createVeth(a, b)] as const),
      ]),
      ...ends.map(({ host, name }) => on(host, `ethtool -K ${quote(name)} ${OFFLOADS_OFF}`)),
      ...ipBatches([...ends, ...bridges].map((end) => [end.host, ...bringUp(end)])),
      // Asking for a link's state makes the kernel act on its carrier now, not up to a second later.
      ...ipBatches([
        ...[...ends, ...bridges].map((end) => [end.host, `link show dev ${end.name}`] as const),
        ...ip,
      ]),
    ];
    await this.builder.exec(['sh', '-e'], {
      input: `exec >/dev/null\n${script.join('\n')}\n`,
      cwd: '/',
      timeout: 600_000,
    });
  }

  /** Kills every process on every host, and removes the hosts. */
  async close(): Promise<void> {
    for (const command of this.running) command.kill('SIGKILL');
    this.keeper.stdin?.destroy();
    await this.closed;
  }

  private createVeth(a: LinkEnd, b: LinkEnd): string {
    // The kernel is slow to report carrier on a veth whose two ends have the same index.
    const describe = (end: LinkEnd): string => {
      const queues = end.queues ? ` numrxqueues ${end.queues} numtxqueues ${end.queues}` : '';
      return `${linkOptions(end)} index ${++this.lastIndex}${queues}`;
    };
    return `link add ${describe(a)} type veth peer ${describe(b)} netns ${namespaceFile(b.host.name)}`;
  }
}

/** Where a host's network namespace is mounted, as the hosts see it. */
export function namespaceFile(host: string): string {
  return `${SCRATCH}/hosts/${host}`;
}

function on(host: Host, command: string): string {
  return `nsenter --net=${namespaceFile(host.name)} ${command}`;
}

function createHost(host: Host): string {
  const file = namespaceFile(host.name);
  // Where br_netfilter is loaded, a bridge would check and trim the IP packets that it carries.
  const plainBridges = 'for f in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -w $f ] || echo 0 > $f; done';
  const setUp = `${sysctlScript(HOST_SYSCTLS)}\n${plainBridges}\nexec ip link set lo up`;
  const taken = `[ ! -e ${file} ] || { echo "there is already a host ${host.name}" >&2; exit 1; }`;
  return `${taken}\n: > ${file}\nunshare --net=${file} sh -ec ${quote(setUp)}`;
}

function linkOptions({ name, mac, mtu }: Interface): string {
  return `name ${name}${mac ? ` address ${mac}` : ''}${mtu ? ` mtu ${mtu}` : ''}`;
}

function createBridge(bridge: Interface): string {
  return `link add ${linkOptions(bridge)} type bridge forward_delay 0 mcast_snooping 0`;
}

function bringUp({ name, bridge, addresses = [] }: LinkEnd): string[] {
  return [
    `link set dev ${name}${bridge ? ` master ${bridge}` : ''} up`,
    ...addresses.map(
      (address) => `address add ${address} dev ${name}${address.includes(':') ? ' nodad' : ''}`,
    ),
  ];
}

/** One run of `ip` for each host. */
function ipBatches(commands: readonly (readonly [Host, ...string[]])[]): string[] {
  const batches = new Map<string, string[]>();
  for (const [host, ...lines] of commands) {
    const run = on(host, 'ip -batch -');
    batches.set(run, (batches.get(run) ?? []).concat(lines));
  }
  return [...batches].map(([run, lines]) => `printf '%s\\n' ${quote(lines.join('\n'))} | ${run}`);
}

async function startKeeper(ownUsers: boolean): Promise<Network | string> {
  const builder = namespaceFile(BUILDER);
  const init = [
    `mount -n -t tmpfs lab ${SCRATCH}; mkdir ${SCRATCH}/hosts`,
    `: > ${builder}; mount -n --bind /proc/self/ns/net ${builder}`,
    // The shell reaps orphans while it waits for cat.
    'echo ready; cat; exit',
  ].join('\n');
  const spaces = ['--net', '--mount', '--pid', '--mount-proc', '--kill-child'];
  const user = ownUsers ? ['--user', '--map-root-user'] : [];
  const keeper = spawn('unshare', [...user, ...spaces, 'sh', '-ec', init], {
    cwd: '/',
    env: hostEnvironment(),
    detached: true,
  });
  let complaint = '';
  keeper.stderr.on('data', (text) => {
    complaint += text;
  });
  await Promise.race([once(keeper.stdout, 'data'), once(keeper, 'close')]);
  const pid = commandPid(keeper);
  return pid === undefined
    ? complaint.trim().replaceAll(/\s*\n\s*/g, ' ')
    : new Network(keeper, pid, ownUsers);
}

/** Makes an empty network with no route out. Nothing of it shows in the machine's own namespaces. */
export async function createNetwork(): Promise<Network> {
  requireTools({
    ip: 'iproute2',
    ethtool: 'ethtool',
    unshare: 'util-linux',
    nsenter: 'util-linux',
    mount: 'mount',
  });
  const isRoot = process.geteuid?.() === 0;
  let network = await startKeeper(!isRoot);
  // Root in a container may lack CAP_SYS_ADMIN, yet be allowed a user namespace.
  if (isRoot && typeof network === 'string') network = await startKeeper(true);
  if (typeof network !== 'string') return network;
  const remedy = isRoot
    ? 'In a container, start it with --privileged'
    : 'Run it with sudo, or allow unprivileged user namespaces';
  throw new UserError(`The lab may not make network namespaces (${network}). ${remedy}`);
}
