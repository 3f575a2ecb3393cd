export {
  type AdminRequest,
  type AdminRoute,
  type AdminRoutes,
  admin,
  adminRoutes,
  HttpError,
} from './admin/index.ts';
export { type BgpPeerStatus, type BgpStatus, bgp, bgpStatus } from './bgp/index.ts';
export { conntrack, type Flow, type FlowTables, flowTables, type TrackedFlow } from './conntrack/index.ts';
export { etcd } from './etcd/index.ts';
export { fragments } from './fragments/index.ts';
export {
  type BackendHealth,
  type CheckHealth,
  type CheckTarget,
  type CheckType,
  type CheckTypes,
  checkTypes,
  defineCheckType,
  type HealthStatus,
  health,
  healthStatus,
} from './health/index.ts';
export { icmp } from './icmp/index.ts';
export { inspect } from './inspect/index.ts';
export { maglev } from './maglev/index.ts';
export { offload } from './offload/index.ts';
export { quic } from './quic/index.ts';
export { steering } from './steering/index.ts';
export { telemetry } from './telemetry/index.ts';
export { tracer } from './tracer/index.ts';
export { tunnelSources, tunnels } from './tunnels/index.ts';
export { vipMatch } from './vip-match/index.ts';
