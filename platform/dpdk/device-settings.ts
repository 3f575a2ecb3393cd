// How a DPDK device is named and tuned.

export interface WithEal {
  /** For DPDK's start, after ours. */
  readonly ealArgs?: readonly string[];
}

/** Each is unset unless the config sets it. */
export interface DeviceTuning extends WithEal {
  /** For the driver of each PCI device, as `key=value,key=value`. */
  readonly deviceArgs?: string;
  /** Descriptors of each queue. */
  readonly rxRing?: number;
  readonly txRing?: number;
}

const PCI_ADDRESS = /^([\da-f]{4,8}:)?[\da-f]{2}:[01][\da-f]\.[0-7]$/i;

export function isPciAddress(device: string): boolean {
  return PCI_ADDRESS.test(device);
}

/** The address as sysfs spells it, with its domain. Undefined if the text is not one. */
export function readPciAddress(text: string): string | undefined {
  const match = PCI_ADDRESS.exec(text);
  return match ? `${match[1] ? '' : '0000:'}${text}`.toLowerCase() : undefined;
}
