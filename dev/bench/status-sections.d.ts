// What the benchmarks read from plugins' sections of /api/status. The admin plugin's own type knows of none.
import type { BgpPeerStatus } from '../../plugins/bgp/index.ts';

declare module '../../plugins/admin/status-schema.ts' {
  interface Status {
    bgp?: BgpPeerStatus[];
  }
}
