import { defineKey, type LabCluster } from 'maglev-lb';

/** What a host of a cluster needs in order to announce routes to the lab's router. */
export interface LabPeering {
  readonly routerAsn: number;
  /** The router expects this of every peer. */
  readonly asn: number;
  /** The interval is in milliseconds. */
  readonly bfd: { readonly interval: number; readonly multiplier: number };
}

/** For other plugins' lab parts. Called in `plan`, it makes the router learn a cluster's routes by BGP. */
export const labRouter = defineKey<(cluster: LabCluster) => LabPeering>('bgp.lab-router');
