// What clients read from plugins' sections of /api/status. The admin plugin's own type knows of none.
import type { BgpPeerStatus } from '../../plugins/bgp/index.ts';

declare module '../../plugins/admin/status-schema.ts' {
  interface Status {
    bgp?: BgpPeerStatus[];
    etcd?: { key: string; connected: boolean; revision: number; refusedRevision?: number };
    offload?: {
      switches: { name: string; address: string; state: string; bgp: string; error?: string }[];
      vips: { name: string; state: string; assigned?: string; reason?: string }[];
    };
  }
}
