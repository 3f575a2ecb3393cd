// What a driver says of its interface.
import { askEthtool } from './interfaces.ts';

const ETHTOOL_GDRVINFO = 0x03;
const ETHTOOL_GSTRINGS = 0x1b;
const ETHTOOL_GFEATURES = 0x3a;
const ETHTOOL_GCHANNELS = 0x3c;
const ETH_SS_FEATURES = 4;
const NAME_BYTES = 32;
/** Of 32 features each. Linux has two so far. */
const FEATURE_BLOCKS = 8;

function nameAt({ buffer }: Uint32Array, offset: number): string {
  return Buffer.from(buffer, offset, NAME_BYTES).toString().split('\0')[0];
}

export function driverOf(name: string): string {
  return nameAt(askEthtool(name, ETHTOOL_GDRVINFO, 49), 4) || 'unknown';
}

/** The receive queues that it has, and the most that it could have. */
export function receiveQueuesOf(name: string): { queues: number; mostQueues: number } {
  const [, mostReceiving, , , mostCombined, receiving, , , combined] = askEthtool(name, ETHTOOL_GCHANNELS, 9);
  const queues = Math.max(1, receiving + combined);
  return { queues, mostQueues: Math.max(queues, mostReceiving, mostCombined) };
}

/** The features that are on, by the kernel's names, such as `rx-gro`. Each maps to whether it can be turned off. */
export function featuresOf(name: string): Map<string, boolean> {
  const count = 32 * FEATURE_BLOCKS;
  const names = askEthtool(name, ETHTOOL_GSTRINGS, 3 + (count * NAME_BYTES) / 4, ETH_SS_FEATURES);
  const blocks = askEthtool(name, ETHTOOL_GFEATURES, 2 + 4 * FEATURE_BLOCKS, FEATURE_BLOCKS).subarray(2);
  const features = new Map<string, boolean>();
  for (let bit = 0; bit < names[2]; bit++) {
    const [changeable, , active] = blocks.subarray(4 * (bit >> 5)).map((word) => (word >>> (bit & 31)) & 1);
    if (active) features.set(nameAt(names, 12 + bit * NAME_BYTES), changeable === 1);
  }
  return features;
}
