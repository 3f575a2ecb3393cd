// A generation as packet threads read it. core/control/generation-builder.ts writes these layouts.
import type { Key } from '../key.ts';
import type { Generation } from './api.ts';
import { NONE, Standing } from './constants.ts';

/** An identity is a backend's id, with a count of that id's uses above it. */
export const ID_BITS = 19;
export const ID_MASK = (1 << ID_BITS) - 1;
export const MAX_USES = (1 << (30 - ID_BITS)) - 1;
/** Two generations' worth of VIPs, and the ids that rest before reuse. */
export const VIP_ID_LIMIT = 1 << 18;
/** Set beside an identity in a member set. */
export const DRAINED = 1 << 30;

/** Words of a backend's header template. MACs and addresses are in the order of the wire. */
export enum Template {
  /** Destination and source MAC: three words. */
  macs = 0,
  /** The outer family, or one of the two values below. */
  family = 3,
  /** The sum of the 16-bit words of both IPv4 addresses. */
  addressSum = 4,
  /** The longest IP packet that may leave for it. */
  mtu = 5,
  /** The family of the backend's address. It and `destination` are set also with no next hop. */
  backendFamily = 6,
  /** One word each for IPv4, four for IPv6. */
  source = 8,
  destination = 12,
  words = 16,
}
export const UNKNOWN_BACKEND = 0;
export const NO_NEXT_HOP = -1;

/** Words of a route. Routes are sorted with the longest prefix first. */
export enum Route {
  /** As in a template. */
  macs = 0,
  /** 1 if the next hop's MAC is known. */
  resolved = 3,
  /** Four big-endian words. */
  prefix = 4,
  family = 8,
  length = 9,
  words = 12,
}

export interface GenerationData {
  readonly number: number;
  readonly hashSeed: number;
  readonly mtu: number;
  readonly leastMtu: number;
  /** By backend id; 0 for an id that is not in use. */
  readonly identities: Int32Array;
  readonly templates: Int32Array;
  /** Open-addressed sets of identities, each at most half full. */
  readonly memberSets: Int32Array;
  /** By VIP id: where its set starts, times 32, plus the log of its size. */
  readonly setOfVip: Int32Array;
  readonly routes: Int32Array;
  readonly testFrames: readonly Uint8Array[];
  readonly values: ReadonlyMap<string, unknown>;
}

/** Where the search for an identity starts in a set of `1 << bits` slots. */
export function memberSlot(identity: number, bits: number): number {
  return Math.imul(identity & ID_MASK, 0x9e3779b1 | 0) >>> (32 - bits);
}

export class ActiveGeneration implements Generation {
  readonly number: number;
  readonly hashSeed: number;
  readonly mtu: number;
  readonly leastMtu: number;
  readonly templates: Int32Array;
  readonly routes: Int32Array;
  readonly testFrames: readonly Uint8Array[];
  private readonly templateView: DataView;
  private readonly identities: Int32Array;
  private readonly memberSets: Int32Array;
  private readonly setOfVip: Int32Array;
  private readonly values: ReadonlyMap<string, unknown>;

  constructor(data: GenerationData) {
    this.number = data.number;
    this.hashSeed = data.hashSeed | 0;
    this.mtu = data.mtu;
    this.leastMtu = data.leastMtu;
    this.templates = data.templates;
    this.templateView = new DataView(data.templates.buffer, data.templates.byteOffset);
    this.routes = data.routes;
    this.testFrames = data.testFrames;
    this.identities = data.identities;
    this.memberSets = data.memberSets;
    this.setOfVip = data.setOfVip;
    this.values = data.values;
  }

  get<Value>(key: Key<Value>): Value | undefined {
    return this.values.get(key.name) as Value | undefined;
  }

  hasVip(vip: number): boolean {
    return this.setOfVip[vip] > 0;
  }

  identityOf(backend: number): number {
    return this.identities[backend];
  }

  backendAddress(backend: number, words: Int32Array, at: number): number {
    if (!(this.identities[backend] > 0)) return NONE;
    const t = backend * Template.words;
    const family = this.templates[t + Template.backendFamily];
    for (let w = 0, count = family === 4 ? 1 : 4; w < count; w++)
      words[at + w] = this.templateView.getInt32(4 * (t + Template.destination + w));
    return family;
  }

  backendOf(identity: number): number {
    const id = identity & ID_MASK;
    return id < this.identities.length && this.identities[id] === identity ? id : NONE;
  }

  activeBackend(vip: number, identity: number): number {
    return this.standing(vip, identity) === Standing.active ? identity & ID_MASK : NONE;
  }

  standing(vip: number, identity: number): Standing {
    const { memberSets } = this;
    const set = this.setOfVip[vip];
    const bits = set & 31;
    for (let slot = memberSlot(identity, bits); ; slot = (slot + 1) & ((1 << bits) - 1)) {
      const member = memberSets[((set >> 5) + slot) | 0];
      if (!(member > 0)) return Standing.absent;
      if (member === identity) return Standing.active;
      if (member === (identity | DRAINED)) return Standing.drained;
    }
  }
}

/** What a thread has before its first generation. */
export function emptyGeneration(): ActiveGeneration {
  const none = new Int32Array(new SharedArrayBuffer(0));
  return new ActiveGeneration({
    number: 0,
    hashSeed: 0,
    mtu: 0,
    leastMtu: 0,
    identities: none,
    templates: none,
    memberSets: none,
    setOfVip: none,
    routes: none,
    testFrames: [],
    values: new Map(),
  });
}
