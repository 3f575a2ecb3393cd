// Reads the settings of one process, which a shard may override.
import type { z } from 'zod';
import type { Config, KeyPath, Report } from '../../core/config/model.ts';
import { readPort } from './port.ts';
import type { Fields } from './read.ts';
import type { machineShape } from './shapes.ts';

export type Machine = Pick<Config, 'port' | 'cpus' | 'source' | 'nextHopMac' | 'mtu'>;

/** The settings at the top level or in a shard. What is not set there comes from `inherited`. */
export function readMachine(
  written: Fields,
  valid: Partial<z.output<z.ZodObject<typeof machineShape>>>,
  path: KeyPath,
  report: Report,
  inherited?: Machine,
): Machine {
  if (valid.cpus && new Set(valid.cpus).size < valid.cpus.length) {
    report.warn([...path, 'cpus'], 'lists a CPU twice. Packet threads that share a CPU slow each other');
  }
  return {
    port: readPort(written.port, [...path, 'port'], report) ?? inherited?.port,
    cpus: valid.cpus ?? inherited?.cpus,
    source: valid.source ?? inherited?.source ?? [],
    nextHopMac: valid.nextHopMac ?? inherited?.nextHopMac,
    mtu: valid.mtu ?? inherited?.mtu,
  };
}
