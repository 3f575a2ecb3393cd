// What the tests of this plugin share.

import type { ConfigInput } from 'maglev-lb';
import { createRig, decode, fragment, type Rig, udp } from 'maglev-lb/testing';
import { afterEach } from 'vitest';
import type { PortOptions } from '../../platform/packets.ts';

export type Family = 4 | 6;
export const FAMILIES: readonly Family[] = [4, 6];
export const VIP = { 4: '203.0.113.53', 6: '2001:db8:f::53' } as const;
export const CLIENT = { 4: '192.0.2.100', 6: '2001:db8:c::1' } as const;
export const BACKENDS: readonly string[] = Array.from({ length: 8 }, (_, i) => `198.51.100.${i + 1}`);

export function range(count: number): number[] {
  return Array.from({ length: count }, (_, i) => i);
}

/** In each family, port 53 takes fragments and port 123 does not. */
export function config(changes: Partial<ConfigInput> = {}, keys: object = {}): ConfigInput {
  const vips = FAMILIES.flatMap((family) => {
    const common = { address: VIP[family], protocol: 'udp', pools: ['all'] };
    return [
      [`dns${family}`, { ...common, port: 53, fragments: true, ...keys }],
      [`ntp${family}`, { ...common, port: 123 }],
    ];
  });
  return { pools: { all: { backends: BACKENDS } }, vips: Object.fromEntries(vips), ...changes };
}

/** A datagram in three fragments, unless `payload` says otherwise, and a small packet of the same flow. */
export function datagram(
  family: Family,
  { id = 1, ...options }: Partial<PortOptions> = {},
): { pieces: Buffer[]; whole: Buffer } {
  const flow = { from: CLIENT[family], to: VIP[family], port: 53, ...options };
  return {
    pieces: fragment(udp({ payload: 3000, ...flow }), 1280, { id }),
    whole: udp({ ...flow, payload: 8 }),
  };
}

export function destinations(frames: readonly Buffer[]): string[] {
  return frames.map((frame) => decode(frame).destination);
}

/** Gives a function that starts a rig. After each test, its rigs must account for every packet. */
export function useRigs(): (settings?: ConfigInput) => Promise<Rig> {
  const rigs: Rig[] = [];
  afterEach(() => {
    for (const rig of rigs.splice(0)) rig.stop();
  });
  return async (settings = config()) => {
    const rig = await createRig(settings);
    rigs.push(rig);
    return rig;
  };
}
