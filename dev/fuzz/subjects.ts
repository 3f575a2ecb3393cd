import type { Subject } from './fuzz.ts';

const COVERS = {
  packets:
    /^(core\/forward\/(?!profile|taps|kernel-limit)|plugins\/(steering\/|(icmp|fragments|tunnels|quic)\/(?!index|keys|config))|plugins\/(vip-match\/matcher|conntrack\/(tracker|flow-|sweeper)|tracer\/spotter|inspect\/follower|offload\/(select|hash)))/,
  captures: /^capture\/(?!writer|files)/,
  bgp: /^plugins\/bgp\/(session|message|open|received-update|notification)\.ts/,
  bfd: /^plugins\/bgp\/bfd\/(packet|session)\.ts/,
  tracer: /^(plugins\/tracer\/wire|cli\/trace\/path)\.ts/,
  'state-file': /^plugins\/conntrack\/(state-|snapshot|adopt)/,
  dns: /^plugins\/health\/dns\.ts/,
  http: /^plugins\/health\/http-reply\.ts/,
  openflow: /^plugins\/offload\/ovs\/openflow\.ts/,
  endpoint: /^linux\/decapsulate\.ts/,
};

export const subjects: Readonly<Record<string, Subject>> = Object.fromEntries(
  Object.entries(COVERS).map(([name, covers]) => [name, { module: `targets/${name}.ts`, covers }]),
);
