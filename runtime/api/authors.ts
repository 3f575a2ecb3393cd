// Parts for the packet path.
export type { LabelledCounter } from '../../core/forward/api.ts';
export { updateChecksum, updateUdpChecksum } from '../../platform/checksum-update.ts';
export { HashTable } from '../../platform/hash-table.ts';
export { buildPrefixTable, type PrefixTable, prefixTableGet } from '../../platform/prefix-table.ts';
