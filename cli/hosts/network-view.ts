// Reads a host's network through `ip` and /proc, so that a backend needs no compiler.
import { execFile } from 'node:child_process';
import { hostEnvironment, type RunResult } from '../../lab/host.ts';
import { UserError } from '../../platform/errors.ts';

/** Runs a command on the host that is looked at. The status is 127 if there is no such command. */
export type Run = (command: readonly string[]) => Promise<RunResult>;

/** An entry of `ip -details -json address`. */
export interface Device {
  readonly ifname: string;
  readonly flags: readonly string[];
  readonly mtu: number;
  readonly max_mtu?: number;
  /** A veth's other end, if that is on this host. */
  readonly link?: string | null;
  readonly linkinfo?: {
    readonly info_kind?: string;
    readonly info_data?: Readonly<Record<string, unknown>>;
  };
  readonly addr_info: readonly {
    readonly family: 'inet' | 'inet6';
    readonly local: string;
    readonly prefixlen: number;
    readonly scope: string;
  }[];
}

export interface NetworkView {
  readonly devices: readonly Device[];
  /** A setting of a device or of "all", such as `setting(4, 'all', 'rp_filter')`. 0 if there is none. */
  setting(family: 4 | 6, device: string, name: (typeof SETTINGS)[number]): number;
  /** The larger of a device's IPv4 setting and that of "all", which is the one that the kernel applies. */
  effective(device: string, name: 'rp_filter' | 'arp_ignore' | 'arp_announce'): number;
}

const SETTINGS = ['rp_filter', 'forwarding', 'arp_ignore', 'arp_announce'] as const;

export const runHere: Run = ([file, ...args]) =>
  new Promise((resolve) => {
    const options = { env: { ...hostEnvironment(), LC_ALL: 'C' }, maxBuffer: 2 ** 28, timeout: 60_000 };
    execFile(file, args, options, (error, stdout, stderr) => {
      const status = error?.code === 'ENOENT' ? 127 : error ? Number(error.code) || 1 : 0;
      resolve({ status, stdout, stderr });
    });
  });

export async function askIp<Entry>(run: Run, ...args: string[]): Promise<Entry[]> {
  const { status, stdout, stderr } = await run(['ip', '-json', ...args]);
  if (status === 0) return JSON.parse(stdout || '[]');
  if (status === 127) throw new UserError('The doctor needs ip. Run: sudo apt-get install iproute2');
  throw new UserError(`ip ${args.join(' ')} failed: ${stderr.trim()}. Check that it is iproute2's`);
}

export async function readNetwork(run: Run): Promise<NetworkView> {
  const devices = await askIp<Device>(run, '-details', 'address');
  const folders = ['/proc/sys/net/ipv4/conf', '/proc/sys/net/ipv6/conf/all'];
  const { stdout } = await run([
    'grep',
    '-rs',
    ...SETTINGS.map((name) => `--include=${name}`),
    '.',
    ...folders,
  ]);
  const values = new Map(
    [...stdout.matchAll(/^(.*):(\d+)$/gm)].map(([, path, value]) => [path, Number(value)]),
  );
  const setting: NetworkView['setting'] = (family, device, name) =>
    values.get(`/proc/sys/net/ipv${family}/conf/${device}/${name}`) ?? 0;
  return {
    devices,
    setting,
    effective: (device, name) => Math.max(setting(4, 'all', name), setting(4, device, name)),
  };
}
