// The cast of the pipeline's tests: a TCP VIP in each family, and backends A to D.

import { createRig, decode, tcp } from 'maglev-lb/testing';
import { onTestFinished } from 'vitest';

export const V = '203.0.113.10';
export const V6 = '2001:db8:f::10';
export const CLIENT = '198.51.100.7';
export const CLIENT6 = '2001:db8:c::7';
export const [A, B, C, D] = ['10.0.0.1', '10.0.0.2', '10.0.0.3', '10.0.0.4'];

/** A config with both VIPs on one pool. `vip` adds keys to both, and the rest goes to the top level. */
export function configWith(backends, { vip = {}, ...rest } = {}) {
  const common = { port: 80, protocol: 'tcp', pools: ['web'], ...vip };
  return {
    source: ['192.0.2.11', '2001:db8::11'],
    ...rest,
    pools: { web: { backends }, ...rest.pools },
    vips: { www: { address: V, ...common }, www6: { address: V6, ...common }, ...rest.vips },
  };
}

/** A rig that must account for every packet and buffer when the test ends. */
export async function startRig(config, options?) {
  const rig = await createRig(config, options);
  onTestFinished(() => rig.stop());
  return rig;
}

export function segment(sourcePort, flags = 'A', more = {}) {
  return tcp({ from: CLIENT, to: V, sourcePort, flags, ...more });
}

export function backendsOf(frames) {
  return frames.map((frame) => decode(frame).destination);
}

/** Where one frame goes, or undefined if it is dropped. */
export function backendFor(rig, frame, thread = 0) {
  return backendsOf(rig.send(frame, thread))[0];
}

/** Opens connections until one lands on the backend, and returns its source port. */
export function connectTo(rig, backend, firstPort = 20_000) {
  for (let port = firstPort; port < firstPort + 1000; port++) {
    if (backendsOf(rig.send([segment(port, 'S'), segment(port)]))[1] === backend) return port;
  }
  throw new Error(`no connection reached ${backend}`);
}

export function range(count, first = 0) {
  return Array.from({ length: count }, (_, i) => first + i);
}
