// Reads `port`.
import { z } from 'zod';
import type { InterfaceAddress, KeyPath, PortConfig, Report, TapConfig } from '../../core/config/model.ts';
import { parseWithLength } from '../../platform/address.ts';
import { isPciAddress, readPciAddress } from '../../platform/dpdk/device-settings.ts';
import { UserError } from '../../platform/errors.ts';
import { expected } from '../../platform/wording.ts';
import { type Fields, isObject, readFields } from './read.ts';
import { hostAddress } from './shapes.ts';
import { scalar, schemas } from './values.ts';

/** platform/dpdk/port.h has room for these. */
const MOST_DEVICES = 9;
const LONGEST_DEVICE = 1023;
/** platform/dpdk/addon.c has room for these, beside our own. */
const MOST_EAL_ARGUMENTS = 64;

function readInterfaceAddress(text: string): InterfaceAddress | undefined {
  return text.split('/').length === 2 ? parseWithLength(text) : undefined;
}

// A comma or an equals sign would add arguments to a DPDK device.
const interfaceName = scalar<string>('the name of a network interface, such as "eth0"', (text) =>
  /^[^\s\p{Cc}/:,=]+$/u.test(text) && Buffer.byteLength(text) <= 15 ? text : undefined,
);

const vlan = schemas
  .oneOrMany(schemas.integer(0, 4094))
  .refine((ids) => ids.length <= 2, 'has more than two tags. Give one, or the outer and then the inner')
  .optional();

const tapShape = z.object({
  /** The kernel puts a free number in place of `%d`. */
  name: interfaceName.prefault('maglev%d'),
  addresses: schemas
    .oneOrMany(
      scalar<InterfaceAddress>(
        'an address with its prefix length, such as "192.0.2.11/24"',
        readInterfaceAddress,
      ),
    )
    .default([]),
  /** Each gets a default route. */
  gateways: schemas.oneOrMany(hostAddress).default([]),
  /** Frames a second, from each packet thread to the kernel. */
  rate: schemas.integer(1, 1_000_000).default(20_000),
});
const tap = z.union([tapShape, schemas.boolean]).optional();

function isArgument(text: string): boolean {
  return /^\P{Cc}+$/u.test(text) && Buffer.byteLength(text) <= LONGEST_DEVICE;
}

function readEalArgument(text: string): string | undefined {
  if (/^(-[ab]|--(allow|block)\b)/.test(text)) {
    throw new UserError(
      "chooses devices, which the port does itself. Give a driver's arguments in deviceArgs",
    );
  }
  if (/^-\S*\s/.test(text))
    throw new UserError('holds several arguments. Give a list, with one in each item');
  return isArgument(text) ? text : undefined;
}

const ealArgs = schemas
  .oneOrMany(
    scalar<string, string | number>('an argument for DPDK, such as "--iova-mode=pa"', readEalArgument),
  )
  .refine((list) => list.length <= MOST_EAL_ARGUMENTS, `past the limit of ${MOST_EAL_ARGUMENTS}. List fewer`)
  .optional();

const ring = schemas.integer(64, 32_768).optional();

const tuningShape = {
  ealArgs,
  deviceArgs: scalar<string>('arguments for a DPDK driver, such as "key=1,other=2"', (text) =>
    /^\w[^\s]*$/.test(text) && isArgument(text) ? text : undefined,
  ).optional(),
  rxRing: ring,
  txRing: ring,
};

export const interfacePortShape = {
  interface: interfaceName,
  driver: schemas.oneOf(['af_xdp', 'af_packet']).optional(),
  vlan,
  ealArgs,
};

export const pciPortShape = {
  pci: scalar<string>('a PCI address, such as "0000:3b:00.0"', readPciAddress),
  tap,
  vlan,
  ...tuningShape,
};

export const vdevPortShape = {
  /** In a list, the last is the port, and the others are what it is made of. */
  vdev: schemas
    .oneOrMany(
      scalar<string>('a DPDK virtual device, such as "net_memif0,role=server"', (text) =>
        /^[a-z]\P{Cc}*$/iu.test(text) && Buffer.byteLength(text) <= LONGEST_DEVICE
          ? text
          : readPciAddress(text),
      ),
    )
    .refine((list) => list.length <= MOST_DEVICES, `past the limit of ${MOST_DEVICES} devices. List fewer`)
    .refine(
      (list) => list.length > 0 && !isPciAddress(list[list.length - 1]),
      'must end with a virtual device, such as "net_memif0". For one NIC, use pci',
    ),
  tap,
  vlan,
  ...tuningShape,
};

const forms = ['interface', 'pci', 'vdev'];
const portForms = '"lab", { interface: "eth0" }, { pci: "0000:3b:00.0" } or { vdev: "net_memif0" }';

function tapOf(written: TapConfig | boolean): { tap?: TapConfig } {
  return written === false ? {} : { tap: written === true ? tapShape.parse({}) : written };
}

/** A key that the config leaves out stays out. */
function onlyGiven<Keys extends object>(keys: Keys): Keys {
  return Object.fromEntries(Object.entries(keys).filter(([, value]) => value !== undefined)) as Keys;
}

function readDevice(value: Fields, path: KeyPath, report: Report): PortConfig | undefined {
  if (value.pci !== undefined) {
    const { pci, tap, ...rest } = readFields(pciPortShape, value, path, report);
    return pci ? { kind: 'pci', pci, ...tapOf(tap ?? true), ...onlyGiven(rest) } : undefined;
  }
  if (value.vdev !== undefined) {
    const { vdev: list, tap, ...rest } = readFields(vdevPortShape, value, path, report);
    if (!list) return undefined;
    if (rest.deviceArgs && !list.some(isPciAddress)) {
      report.error(
        [...path, 'deviceArgs'],
        "is for PCI devices, and vdev lists none. Put a virtual device's arguments after its name",
      );
    }
    const parts = list.length > 1 && { parts: list.slice(0, -1) };
    return {
      kind: 'vdev',
      vdev: list[list.length - 1],
      ...parts,
      ...tapOf(tap ?? false),
      ...onlyGiven(rest),
    };
  }
  const { interface: name, ...rest } = readFields(interfacePortShape, value, path, report, ['pci', 'vdev']);
  return name ? { kind: 'interface', interface: name, ...onlyGiven(rest) } : undefined;
}

export function readPort(value: unknown, path: KeyPath, report: Report): PortConfig | undefined {
  if (value === undefined) return undefined;
  if (typeof value === 'string' && value.trim().toLowerCase() === 'lab') return { kind: 'lab' };
  const given = isObject(value) ? forms.filter((form) => value[form] !== undefined) : [];
  if (!isObject(value)) report.error(path, expected(portForms, value));
  else if (given.length > 1) report.error(path, `has both ${given[0]} and ${given[1]}. Keep one`);
  else return readDevice(value, path, report);
  return undefined;
}
