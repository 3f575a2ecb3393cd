// Reads the settings of one process, which a shard may override.
import type { z } from 'zod';
import type { Config, KeyPath, PortConfig, Report } from './model.ts';
import { type Fields, isObject, readFields } from './read.ts';
import { interfacePortShape, type machineShape, vdevPortShape } from './shapes.ts';
import { expected } from './wording.ts';

export type Machine = Pick<Config, 'port' | 'cpus' | 'source' | 'nextHopMac' | 'mtu'>;

const portForms = '"lab", { interface: "eth0" } or { vdev: "net_memif0" }';

function readPort(value: unknown, path: KeyPath, report: Report): PortConfig | undefined {
  if (value === undefined) return undefined;
  if (typeof value === 'string' && value.trim().toLowerCase() === 'lab') return { kind: 'lab' };
  if (!isObject(value)) {
    report.error(path, expected(portForms, value));
  } else if (value.pci !== undefined) {
    report.error([...path, 'pci'], `this version cannot open a PCI device. Use ${portForms}`);
  } else if (value.vdev !== undefined && value.interface !== undefined) {
    report.error(path, 'has both interface and vdev. Keep one');
  } else if (value.vdev !== undefined) {
    const { vdev } = readFields(vdevPortShape, value, path, report);
    if (vdev) return { kind: 'vdev', vdev };
  } else {
    const { interface: name, driver } = readFields(interfacePortShape, value, path, report, ['vdev']);
    if (name) return { kind: 'interface', interface: name, ...(driver && { driver }) };
  }
  return undefined;
}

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
