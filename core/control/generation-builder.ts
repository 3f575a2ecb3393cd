// Lays a finished draft out in shared memory, as core/forward/generation.ts describes.
import { type Address, addressWords } from '../../platform/address.ts';
import type { Member } from '../config/model.ts';
import {
  DRAINED,
  type GenerationData,
  ID_BITS,
  MAX_USES,
  memberSlot,
  NO_NEXT_HOP,
  Route,
  Template,
} from '../forward/generation.ts';
import { type Draft, PACE_MASK } from './draft.ts';
import type { Lease } from './ids.ts';
import { routesThrough } from './link.ts';

export function identityOf({ id, uses }: Lease): number {
  return (((uses % MAX_USES) + 1) << ID_BITS) | id;
}

function bytesOf(words: Int32Array): Uint8Array {
  return new Uint8Array(words.buffer, words.byteOffset, words.byteLength);
}

function sumOfWords({ bytes }: Address): number {
  return ((bytes[0] + bytes[2]) << 8) + bytes[1] + bytes[3];
}

async function buildMemberSets(draft: Draft): Promise<Pick<GenerationData, 'memberSets' | 'setOfVip'>> {
  const sets = new Map<readonly Member[], { start: number; bits: number }>();
  const setOfVip = draft.allocate(draft.vipLimit);
  let length = 0;
  for (const { id, members } of draft.vips) {
    let set = sets.get(members);
    if (!set) {
      set = { start: length, bits: Math.ceil(Math.log2(Math.max(1, members.length))) + 1 };
      sets.set(members, set);
      length += 1 << set.bits;
    }
    setOfVip[id] = set.start * 32 + set.bits;
  }

  const memberSets = draft.allocate(length);
  let steps = 0;
  for (const [members, { start, bits }] of sets) {
    for (const { address, weight } of members) {
      const identity = identityOf(draft.destination(address));
      let slot = memberSlot(identity, bits);
      while (memberSets[start + slot] !== 0) slot = (slot + 1) & ((1 << bits) - 1);
      memberSets[start + slot] = weight > 0 ? identity : identity | DRAINED;
      if ((++steps & PACE_MASK) === 0) await draft.pace();
    }
  }
  return { memberSets, setOfVip };
}

async function buildTemplates(
  draft: Draft,
): Promise<Pick<GenerationData, 'identities' | 'templates' | 'leastMtu'>> {
  const { link, backendIds } = draft.resources;
  const identities = draft.allocate(backendIds.limit);
  const templates = draft.allocate(backendIds.limit * Template.words);
  const bytes = bytesOf(templates);
  let leastMtu = draft.mtu;
  let steps = 0;
  for (const destination of draft.destinations.values()) {
    if ((++steps & PACE_MASK) === 0) await draft.pace();
    const { id, address } = destination;
    const t = id * Template.words;
    identities[id] = identityOf(destination);
    templates[t + Template.backendFamily] = address.family;
    bytes.set(address.bytes, 4 * (t + Template.destination));
    templates[t + Template.mtu] = Math.min(draft.mtu, link.mtuTo?.(address) ?? Infinity);
    leastMtu = Math.min(leastMtu, templates[t + Template.mtu]);
    const source = draft.sources.find(({ family }) => family === address.family);
    const nextHop = draft.config.nextHopMac ?? link.macFor(address);
    if (!source || !nextHop) {
      templates[t + Template.family] = NO_NEXT_HOP;
      continue;
    }
    bytes.set(nextHop, 4 * (t + Template.macs));
    bytes.set(draft.mac, 4 * (t + Template.macs) + nextHop.length);
    templates[t + Template.family] = address.family;
    templates[t + Template.addressSum] = sumOfWords(source) + sumOfWords(address);
    bytes.set(source.bytes, 4 * (t + Template.source));
  }
  return { identities, templates, leastMtu };
}

function buildRoutes(draft: Draft): Int32Array {
  const { nextHopMac } = draft.config;
  const entries = nextHopMac ? routesThrough(nextHopMac) : draft.resources.link.routes();
  const routes = draft.allocate(entries.length * Route.words);
  const bytes = bytesOf(routes);
  entries
    .toSorted((a, b) => b.prefix.length - a.prefix.length)
    .forEach(({ prefix, mac }, index) => {
      const r = index * Route.words;
      routes[r + Route.family] = prefix.address.family;
      routes[r + Route.length] = prefix.length;
      routes.set(addressWords(prefix.address), r + Route.prefix);
      if (!mac) return;
      routes[r + Route.resolved] = 1;
      bytes.set([...mac, ...draft.mac], 4 * (r + Route.macs));
    });
  return routes;
}

export async function buildGeneration(
  draft: Draft,
  testFrames: readonly Uint8Array[],
): Promise<GenerationData> {
  // The sets come first, as they give ids to the members that no plugin has asked about.
  const sets = await buildMemberSets(draft);
  return {
    number: draft.number,
    hashSeed: draft.config.hashSeed,
    mtu: draft.mtu,
    ...sets,
    ...(await buildTemplates(draft)),
    routes: buildRoutes(draft),
    testFrames,
    values: draft.values,
  };
}
