import type { Subject } from './fuzz.ts';
import { type Goal, pluginParts } from './plugin-parts.ts';

const PACKET_PATH = [
  /^core\/forward\/(?!profile|taps|kernel-limit|self-test|labelled-counters|observers)/,
  /^platform\/(checksum|extensions|wire|dpdk\/exchange)\.ts/,
  /^plugins\/(steering\/|(icmp|tunnels|quic)\/(?!index|keys|config|doctor|host-checks|delivery))/,
  // The controller makes the probes of peers and judges the answers, so no packet reaches those files.
  /^plugins\/fragments\/(?!index|keys|config|liveness|peer-watch|ping-replies|prober?\.ts)/,
  /^plugins\/(vip-match\/matcher|conntrack\/(tracker|flow-|sweeper))/,
  ...pluginParts.map(({ packets }) => packets.covers),
];

function goal(covers: RegExp, executions: number, share: number): Goal {
  return { covers, shortRun: { executions, share } };
}

const GOALS = {
  packets: goal(new RegExp(PACKET_PATH.map(({ source }) => source).join('|')), 1500, 0.8),
  captures: goal(/^platform\/capture\/(?!writer|files)/, 2000, 0.8),
  bgp: goal(/^plugins\/bgp\/(session|message|open|received-update|notification)\.ts/, 1500, 0.8),
  bfd: goal(/^plugins\/bgp\/bfd\/(packet|session)\.ts/, 2000, 0.8),
  'state-file': goal(/^plugins\/conntrack\/(state-|snapshot|adopt)/, 500, 0.7),
  dns: goal(/^plugins\/health\/dns\.ts/, 500, 0.5),
  http: goal(/^plugins\/health\/http-reply\.ts/, 2000, 0.8),
  endpoint: goal(/^platform\/decapsulate\.ts/, 2000, 0.8),
};

function subjectsIn(folder: string, goals: Readonly<Record<string, Goal>>): [string, Subject & Goal][] {
  return Object.entries(goals).map(([name, one]) => [name, { ...one, module: `${folder}/${name}.ts` }]);
}

export const subjects: Readonly<Record<string, Subject & Goal>> = Object.fromEntries([
  ...subjectsIn('targets', GOALS),
  ...pluginParts.flatMap(({ plugin, targets }) => subjectsIn(`../../plugins/${plugin}/dev/fuzz`, targets)),
]);
