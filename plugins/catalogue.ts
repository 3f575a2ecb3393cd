// The built-in plugins, a line each. This is the entry point `maglev-lb/plugins`, so all that a plugin's
// index.ts exports is public.
export * from './admin/index.ts';
export * from './bgp/index.ts';
export * from './conntrack/index.ts';
export * from './etcd/index.ts';
export * from './fragments/index.ts';
export * from './health/index.ts';
export * from './icmp/index.ts';
export * from './inspect/index.ts';
export * from './maglev/index.ts';
export * from './offload/index.ts';
export * from './quic/index.ts';
export * from './steering/index.ts';
export * from './telemetry/index.ts';
export * from './tracer/index.ts';
export * from './tunnels/index.ts';
export * from './vip-match/index.ts';
