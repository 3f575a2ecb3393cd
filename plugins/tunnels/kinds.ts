// Which tunnel each packet takes.
import { type Batch, defineKey, Flag, NONE } from 'maglev-lb';

export enum Kind {
  gre = 0,
  ipip = 1,
  gue = 2,
  l2 = 3,
  /** The first of those that other plugins have added. */
  registered = 4,
}

export interface Output {
  /** By VIP id. */
  readonly kinds: Int32Array;
  /** By kind. A registered encap is here only if a VIP has it. */
  readonly names: readonly string[];
  /** By kind: the value for `batch.tunnelBytes`. */
  readonly sizes: Int32Array;
  /** By backend id. It ends with the last one that is known. */
  readonly neighbours: Int32Array;
  readonly guePort: number;
}
/** Unset if every VIP uses GRE. */
export const outputs = defineKey<Output>('tunnels.encaps');

/** It reads no column of a plugin's own, so that the pieces of a split packet get the same answer. */
export function kindOf({ vip, backend, flags }: Batch, i: number, kinds: Int32Array): Kind {
  if (vip[i] === NONE || backend[i] === NONE) return Kind.gre;
  return (flags[i] & (Flag.toBalancer | Flag.framed | Flag.ownTunnel)) === 0 ? kinds[vip[i]] : Kind.gre;
}
