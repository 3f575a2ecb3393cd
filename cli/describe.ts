// What `maglev check` prints.

import { describeAddress, describeService } from '../core/config/describe.ts';
import type { Config } from '../core/config/model.ts';
import type { PlannedVip } from '../core/control/api.ts';
import { showBytes } from '../core/control/shared-memory.ts';
import { columns, plural } from '../platform/columns.ts';
import { oneLine } from '../platform/wording.ts';
import type { Control } from '../runtime/control/control.ts';
import { dryStart, type KnownThreads } from '../runtime/offline/planned.ts';

const MOST_VIPS_LISTED = 50;

function describeHeading({ shard, shards }: Config): string {
  if (shard !== undefined) return `Shard ${oneLine(shard)}\n`;
  return shards.length > 0 ? 'Without a shard\n' : '';
}

function describePort({ port }: Config): string {
  if (!port) return 'none';
  if (port.kind === 'lab') return 'lab';
  const name = port.kind === 'vdev' ? port.vdev : port.kind === 'pci' ? port.pci : port.interface;
  return port.vlan?.length ? `${name}, VLAN ${port.vlan.join('.')}` : name;
}

function describeVip({ config: vip, backends }: PlannedVip): string[] {
  return [vip.name, describeAddress(vip), describeService(vip), plural(backends.length, 'backend')];
}

/** Sets up every packet thread and builds a generation, so that a plugin's mistakes show too. */
export async function describeShard(control: Control, known: KnownThreads): Promise<string> {
  const { vips } = await dryStart(control, known);
  const { config, threads } = control;
  const stages = threads.stages().map(({ stage, taps }) => [stage, taps.map(({ name }) => name).join(' → ')]);
  const unlisted = config.vips.length - MOST_VIPS_LISTED;
  return [
    describeHeading(config),
    columns([
      ['Port', describePort(config)],
      ['CPUs', config.cpus?.join(', ') ?? 'the last one allowed'],
      ['Plugins', config.plugins.map(({ definition }) => definition.name).join(', ')],
      ['Tables', `${showBytes(control.memory.bytes)} when full`],
    ]),
    `Pipeline\n${columns(stages, '  ')}`,
    `${plural(config.vips.length, 'VIP')}\n${columns(vips.slice(0, MOST_VIPS_LISTED).map(describeVip), '  ')}`,
    unlisted > 0 ? `  and ${unlisted} more\n` : '',
  ].join('');
}
