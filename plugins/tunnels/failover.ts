// Sends the flows that no local backend can take to another cluster.
import {
  type Address,
  addressWords,
  type Build,
  defineKey,
  Flag,
  flowHash,
  hashBytes,
  NONE,
  type Pipeline,
  type Plan,
  Stage,
} from 'maglev-lb';
import { hashFieldsOf } from '../maglev/index.ts';
import { fallback } from './keys.ts';

/** Words of a VIP's entry. */
enum Entry {
  /** The range of `candidates` that holds its fallbacks. */
  start = 0,
  end = 1,
  fields = 2,
  words = 3,
}

/** Words of a fallback. */
enum Candidate {
  backend = 0,
  seed = 1,
  family = 2,
  address = 3,
  words = 7,
}

interface Fallbacks {
  readonly entries: Int32Array;
  readonly candidates: Int32Array;
  /** By backend id: 1 for a fallback. It ends with the last of them. */
  readonly isFallback: Int32Array;
}
/** Unset if no VIP has a fallback. */
const fallbacks = defineKey<Fallbacks>('tunnels.fallbacks');

export function planFailover(plan: Plan): void {
  for (const vip of plan.vips) {
    for (const address of fallback.of(vip.config)) {
      vip.fallback = true;
      // Asking now has the next hop resolved, and keeps tracked flows on it while local backends serve.
      plan.backendId(address);
    }
  }
}

function byBytes(a: Address, b: Address): number {
  return a.family - b.family || Buffer.compare(a.bytes, b.bytes);
}

export async function buildFailover(build: Build): Promise<void> {
  const vips = build.vips.filter(({ config }) => fallback.of(config).length > 0);
  if (vips.length === 0) return;
  const count = vips.reduce((sum, { config }) => sum + fallback.of(config).length, 0);
  const entries = build.allocate(build.vipLimit * Entry.words);
  const candidates = build.allocate(count * Candidate.words);
  let end = 0;
  for (const vip of vips) {
    const { id, config, pending } = vip;
    const start = end;
    const reachable = fallback.of(config).filter((address) => !build.whyUnreachable(address));
    vip.fallback = reachable.length > 0;
    for (const address of reachable.toSorted(byBytes)) {
      const backend = build.backendId(address);
      const seed = hashBytes(address.bytes, build.config.hashSeed);
      candidates.set([backend, seed, address.family, ...addressWords(address)], end);
      end += Candidate.words;
    }
    // Just after a restart, open connections would be reset by the other cluster. A drop only delays them.
    if (!pending) entries.set([start, end, hashFieldsOf(config)], id * Entry.words);
    await build.pace();
  }
  // A tracked flow may still be on one that cannot be reached.
  const all = vips.flatMap(({ config }) => fallback.of(config).map((address) => build.backendId(address)));
  const isFallback = build.allocate(all.reduce((a, b) => Math.max(a, b)) + 1);
  for (const id of all) isFallback[id] = 1;
  build.set(fallbacks, { entries, candidates, isFallback });
}

export function failOver(pipeline: Pipeline): void {
  const { batch } = pipeline;
  const { family, destination, flags, vip, backend } = batch;
  const crossed = pipeline.counter('crossed', 'Packets given to a fallback in another cluster');
  const crossedTwice = pipeline.dropReason('second-crossing', 'From another cluster, with no backend here');
  let current: Fallbacks | undefined;
  pipeline.hooks.generation.tap('tunnels-failover', (generation) => {
    current = generation.get(fallbacks);
  });

  function isDestination(i: number, candidates: Int32Array, c: number): boolean {
    if (candidates[c + Candidate.family] !== family[i]) return false;
    for (let w = family[i] === 4 ? 0 : 3; w >= 0; w--) {
      if (candidates[c + Candidate.address + w] !== destination[4 * i + w]) return false;
    }
    return true;
  }

  /** Rendezvous hashing: a change to the list moves only the flows of the fallback that came or went. */
  function choose(i: number, { entries, candidates }: Fallbacks): void {
    const e = vip[i] * Entry.words;
    let best = -1;
    for (let c = entries[e + Entry.start]; c < entries[e + Entry.end]; c += Candidate.words) {
      const score = flowHash(batch, i, entries[e + Entry.fields], candidates[c + Candidate.seed]);
      // Clusters may share one list, which then holds the address that has just failed.
      if (score <= best || isDestination(i, candidates, c)) continue;
      best = score;
      backend[i] = candidates[c + Candidate.backend];
    }
    // Dropped here, so that the flow is not recorded on a fallback that it cannot use.
    if (best >= 0 && (flags[i] & Flag.crossed) !== 0) batch.drop(i, crossedTwice);
  }

  pipeline.hooks.select.tap({ name: 'tunnels-fallback', stage: Stage.record - 50 }, () => {
    if (current === undefined) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) if (backend[i] === NONE && vip[i] !== NONE) choose(i, current);
  });

  // A tracked flow and a later fragment get their fallback from other plugins, so the marks are set here.
  pipeline.hooks.encap.tap({ name: 'tunnels-cross', stage: Stage.fit - 60 }, () => {
    if (current === undefined) return;
    const { isFallback } = current;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      const id = backend[i];
      if (id === NONE || id >= isFallback.length || isFallback[id] === 0) continue;
      if ((flags[i] & (Flag.toBalancer | Flag.framed)) !== 0) continue;
      if ((flags[i] & Flag.crossed) !== 0) {
        batch.drop(i, crossedTwice);
        continue;
      }
      // The other cluster has balancers of its own, among which a fragment may be redirected once more.
      flags[i] &= ~Flag.redirected;
      batch.flag(i, Flag.crossed | Flag.toBalancer);
      crossed.add(1);
    }
  });
}
