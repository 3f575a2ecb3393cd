// The command line of DPDK's Environment Abstraction Layer (EAL).

import type { Placement } from './address-space.ts';
import type { DeviceTuning } from './device-settings.ts';

export interface EalRequest extends Placement, Pick<DeviceTuning, 'ealArgs' | 'deviceArgs'> {
  readonly cpu: number;
  readonly megabytes: number;
  /** PCI addresses. */
  readonly nics: readonly string[];
  /** memif's zero-copy mode needs this, even in ordinary memory. */
  readonly wantsSingleFiles: boolean;
  /** The files in DPDK's folder of drivers. */
  readonly drivers: readonly string[];
}

/** DPDK refuses some pairs of arguments, and newer versions any that comes twice. So ours yield to these. */
const RIVALS: Readonly<Record<string, readonly string[]>> = {
  '--lcores': ['-l', '-c'],
  '--no-telemetry': ['--telemetry'],
  '--in-memory': ['--legacy-mem', '--huge-dir', '--huge-unlink'],
  '--single-file-segments': ['--legacy-mem', '--huge-unlink'],
  '-m': ['--memory-size'],
};

function nameOf(argument: string): string {
  return argument.startsWith('--') ? argument.split('=')[0] : argument.slice(0, 2);
}

export function givesArgument(ealArgs: readonly string[] | undefined, name: string): boolean {
  return ealArgs?.some((argument) => nameOf(argument) === name) ?? false;
}

export function ealArguments(request: EalRequest): string[] {
  const { cpu, megabytes, nics, hugePages, baseAddress, deviceArgs, drivers, ealArgs = [] } = request;
  const defaults = [
    [`--lcores=0@${cpu}`],
    ['--no-telemetry'],
    ['--no-shconf'],
    ...(hugePages ? [['--in-memory']] : [['--no-huge'], ['-m', `${megabytes}`]]),
    ...(hugePages || request.wantsSingleFiles ? [['--single-file-segments']] : []),
    ...(nics.length > 0 ? [] : [['--no-pci']]),
    ...(nics.length > 0 && hugePages ? [] : [['--iova-mode=va']]),
    ...(baseAddress === undefined ? [] : [[`--base-virtaddr=0x${baseAddress.toString(16)}`]]),
  ];
  const yields = (name: string): boolean =>
    [name, ...(RIVALS[name] ?? [])].some((rival) => givesArgument(ealArgs, rival));
  // On Hyper-V this driver takes the machine's interfaces unasked. Where it is absent, naming it is an error.
  const hasNetvsc = drivers.some((file) => file.startsWith('librte_net_vdev_netvsc.so'));
  return [
    'maglev',
    ...defaults.filter(([argument]) => !yields(nameOf(argument))).flat(),
    '--log-level=*:error',
    // DPDK would otherwise probe every NIC of the machine.
    ...nics.map((address) => `--allow=${address}${deviceArgs ? `,${deviceArgs}` : ''}`),
    ...(hasNetvsc ? ['--vdev=net_vdev_netvsc_unasked,ignore=1'] : []),
    ...ealArgs,
  ];
}
