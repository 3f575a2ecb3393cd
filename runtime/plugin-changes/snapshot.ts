// Records the code of a script's plugins, with every function and value that the code reaches.
import { createHash, type Hash } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { inspect, types } from 'node:util';
import type { PluginDefinition } from '../../core/plugin.ts';
import { inSlices, type Steps } from '../../platform/steps.ts';
import type { OwnPlugins, Reached } from './compare.ts';
import { type FunctionText, readFunction, type Uses } from './function-text.ts';
import { Internals } from './internals.ts';

/** What one script may cost, counted in values. Past it, the rest is left unread. */
const BUDGET = 4_000_000;
/** What else counts toward it. Each kept object takes memory, and each question to the inspector takes time. */
const Cost = { part: 10, object: 60, inspection: 500, mebibyte: 4000 } as const;
/** A list that is longer has one digest for all the plain data in it, down to this depth. */
const SHORT_LIST = 64;
const DIGEST_DEPTH = 3;
const MEBIBYTE = 2 ** 20;

type Part = readonly [label: string, value: Reached];

function isPrimitive(value: unknown): boolean {
  return Object(value) !== value;
}

function primitiveText(value: unknown): string {
  return `${typeof value} ${Object.is(value, -0) ? '-0' : String(value)}`;
}

function ownValue(owner: object, key: PropertyKey): unknown {
  return Object.getOwnPropertyDescriptor(owner, key)?.value;
}

function sourceOf(code: unknown): string {
  return Function.prototype.toString.call(code);
}

/** The class that made an object, found without running any getter. */
function classOf(value: object): unknown {
  for (
    let link = Object.getPrototypeOf(value);
    link && !types.isProxy(link);
    link = Object.getPrototypeOf(link)
  )
    if (typeof ownValue(link, 'constructor') === 'function') return link.constructor;
  return Object;
}

function bytesOf(value: object): Uint8Array | undefined {
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  return types.isAnyArrayBuffer(value) ? new Uint8Array(value) : undefined;
}

function itemsOf(value: object): unknown[] | undefined {
  if (Array.isArray(value)) return value;
  if (types.isMap(value)) return [...Map.prototype.keys.call(value), ...Map.prototype.values.call(value)];
  return types.isSet(value) ? [...Set.prototype.values.call(value)] : undefined;
}

/** Goes breadth first, so that what lies nearest to a plugin is read within any budget. */
class Walk {
  private left = BUDGET;
  private readonly known = new Map<unknown, Reached>();
  private readonly unread: Reached[] = [];
  private readonly texts = new Map<string, FunctionText | undefined>();

  constructor(
    private readonly bundle: string,
    private readonly internals: Internals,
  ) {}

  add({ control, forward, keys = [] }: PluginDefinition): Reached {
    // A reload validates with the new schema of a key. The plugin's code only looks the key up.
    for (const key of keys) this.known.set(key, { text: `key ${key.scope} ${key.name}` });
    return { text: 'plugin', parts: [this.part('control', control), this.part('forward', forward)] };
  }

  *finish(): Steps<void> {
    for (const reached of this.unread) {
      if (this.left <= 0) return;
      const parts: Part[] = [];
      try {
        const text = yield* this.read(reached.object as object, parts);
        if (this.left > 0) Object.assign(reached, { text, parts });
      } catch {
        // Such as a buffer that was transferred. It stays unread, which must not keep a config from loading.
      }
      yield;
    }
  }

  private part(label: string, value: unknown): Part {
    this.left -= Cost.part;
    if (isPrimitive(value)) return [label, { text: primitiveText(value) }];
    let reached = this.known.get(value);
    if (!reached) {
      reached = { object: value as object, text: undefined };
      this.left -= Cost.object;
      this.known.set(value, reached);
      this.unread.push(reached);
    }
    return [label, reached];
  }

  /** Undefined for a function that is Node's or this package's, which no reload changes. */
  private textOf(code: unknown): FunctionText | undefined {
    const source = sourceOf(code);
    if (!this.texts.has(source))
      this.texts.set(source, this.bundle.includes(source) ? readFunction(source) : undefined);
    return this.texts.get(source);
  }

  /** Only the properties that are named, since one object may hold both a plugin's settings and the pools. */
  private usedPart(label: string, value: unknown, uses: Uses): Part {
    if (uses.isWhole || isPrimitive(value) || types.isProxy(value)) return this.part(label, value);
    const object = value as object;
    const parts: Part[] = [];
    for (const [key, inner] of uses.properties) {
      const property = Object.getOwnPropertyDescriptor(object, key);
      const found: unknown = property?.get ?? property?.value;
      const mayReadOwner = typeof found === 'function' && (this.textOf(found)?.variables.has('this') ?? true);
      if (mayReadOwner || property?.set || (!property && key in object)) return this.part(label, value);
      parts.push(property?.get ? this.part(`.${key}`, found) : this.usedPart(`.${key}`, found, inner));
    }
    return [label, { object, text: 'properties', parts }];
  }

  private addHidden(value: object, wanted: RegExp, parts: Part[]): void {
    this.left -= Cost.inspection;
    for (const [name, hidden] of this.internals.hiddenIn(value, wanted))
      parts.push(this.part(`.${name}`, hidden));
  }

  /** Adds to `parts`, and returns the keys. No getter is run. */
  private *addProperties(value: object, keys: readonly PropertyKey[], parts: Part[]): Steps<string> {
    for (const key of keys) {
      const property = Object.getOwnPropertyDescriptor(value, key);
      parts.push(this.part(`.${String(key)}`, property?.get ?? property?.value));
      if (property?.set) parts.push(this.part(`.${String(key)}`, property.set));
      if (this.left <= 0) break;
      yield;
    }
    return JSON.stringify(keys.map(String));
  }

  private *read(value: object, parts: Part[]): Steps<string> {
    if (types.isProxy(value)) {
      this.addHidden(value, /^\[\[(Target|Handler)/, parts);
      return 'proxy';
    }
    if (typeof value === 'function') return yield* this.readCode(value, parts);
    // A schema fills caches as it is used, and hides its fields behind getters. Its definition says it all.
    const schema = ownValue(value, '_zod') as { def?: object } | undefined;
    if (schema?.def)
      return `schema ${yield* this.addProperties({ ...schema.def }, Object.keys(schema.def), parts)}`;

    const maker = classOf(value);
    const isOwnClass = this.textOf(maker) !== undefined;
    const isRecord = isOwnClass || maker === Object || maker === EventEmitter;
    const prototype = Object.getPrototypeOf(value);
    if (prototype && (isOwnClass || prototype !== ownValue(maker as object, 'prototype')))
      parts.push(this.part('', prototype));
    if (isOwnClass && this.bundle.includes('.#')) this.addHidden(value, /^#/, parts);

    const contents = yield* this.readContents(value, parts);
    if (types.isNativeError(value)) return `error ${value.message}`;
    if (Array.isArray(value) || ArrayBuffer.isView(value) || !isRecord)
      return `${ownValue(maker as object, 'name')} ${contents ?? this.describe(value)}`;
    const keys = Reflect.ownKeys(value);
    if (keys.length <= SHORT_LIST) return `${contents} ${yield* this.addProperties(value, keys, parts)}`;
    const hash = createHash('sha256');
    yield* this.digestFields(value, DIGEST_DEPTH, hash, parts);
    return `${contents} ${hash.digest('base64')}`;
  }

  /** An object of one of Node's classes, such as a `URL` or a `BlockList`. Its fields may lead anywhere. */
  private describe(value: object): string {
    if (types.isKeyObject(value)) return JSON.stringify(value.export({ format: 'jwk' }));
    return types.isPromise(value)
      ? ''
      : inspect(value, { depth: 2, maxArrayLength: null, maxStringLength: null });
  }

  private *readCode(code: object, parts: Part[]): Steps<string> {
    const text = this.textOf(code);
    if (!text) {
      if (/^bound /.test(`${ownValue(code, 'name')}`)) this.addHidden(code, /^\[\[(Target|Bound)/, parts);
      return `${sourceOf(code)} ${yield* this.addProperties(code, Object.keys(code), parts)}`;
    }
    const scopes = this.internals.scopesOf(code);
    // The inspector copies every variable of the bundle each time, so a larger bundle costs more.
    this.left -= Cost.inspection + Math.floor(this.bundle.length / 1000);
    const captured: number[] = [];
    [...text.variables].forEach(([name, uses], i) => {
      const scope = scopes.find((variables) => Object.hasOwn(variables, name));
      if (!scope) return;
      captured.push(i);
      parts.push(this.usedPart(` → ${name}`, scope[name], uses));
    });
    if (text.variables.has('class')) {
      parts.push(this.part('', Object.getPrototypeOf(code)));
      this.addHidden(code, /^#/, parts);
    }
    const keys = Reflect.ownKeys(code).filter((key) => key !== 'name' && key !== 'length');
    return `${text.canonical} ${captured} ${yield* this.addProperties(code, keys, parts)}`;
  }

  /** The digest of the bytes or the items in an object, if it is of a kind that has some. */
  private *readContents(value: object, parts: Part[]): Steps<string | undefined> {
    const bytes = bytesOf(value);
    const items = itemsOf(value);
    if (!bytes && !items) return undefined;
    if (items && items.length <= SHORT_LIST && !items.every(isPrimitive)) {
      for (const [i, item] of items.entries()) parts.push(this.part(items === value ? `[${i}]` : '', item));
      return `${items.length}`;
    }
    const hash = createHash('sha256');
    yield* this.digest(bytes ?? items, DIGEST_DEPTH + 1, hash, parts);
    return hash.digest('base64');
  }

  /** Adds plain data to a digest, and all else to `parts`. */
  private *digest(value: unknown, depth: number, hash: Hash, parts: Part[]): Steps<void> {
    if (--this.left % 256 === 0) yield;
    if (isPrimitive(value)) return void hash.update(`${primitiveText(value)}\0`);
    const object = value as object;
    const isOpen = depth > 0 && !types.isProxy(object);
    if (isOpen && types.isUint8Array(object)) {
      for (let at = 0; at < object.length && this.left > 0; at += MEBIBYTE) {
        const piece = object.subarray(at, at + MEBIBYTE);
        hash.update(piece);
        this.left -= Math.floor((Cost.mebibyte * piece.length) / MEBIBYTE);
        yield;
      }
    } else if (isOpen && Array.isArray(object)) {
      for (let i = 0; i < object.length && this.left > 0; i++)
        yield* this.digest(object[i], depth - 1, hash, parts);
    } else if (isOpen && Object.getPrototypeOf(object) === Object.prototype) {
      yield* this.digestFields(object, depth - 1, hash, parts);
    } else parts.push(this.part('', object));
    hash.update('\0');
  }

  private *digestFields(object: object, depth: number, hash: Hash, parts: Part[]): Steps<void> {
    for (const key of Reflect.ownKeys(object)) {
      if (this.left <= 0) return;
      const property = Object.getOwnPropertyDescriptor(object, key);
      hash.update(`${String(key)}\0`);
      yield* this.digest(property?.get ?? property?.value, depth, hash, parts);
    }
  }
}

/** Call it as soon as the script has run: a plugin's `control` may change what it reaches. */
export async function takeSnapshots<Shard>(
  shards: ReadonlyMap<Shard, readonly PluginDefinition[]>,
  bundle: string,
): Promise<Map<Shard, OwnPlugins>> {
  const internals = new Internals();
  try {
    const walk = new Walk(bundle, internals);
    const snapshots = new Map<Shard, OwnPlugins>();
    // A balancer runs no command, so a change to one needs no restart.
    const add = ({ commands: _, ...running }: PluginDefinition): Reached => walk.add(running);
    for (const [shard, definitions] of shards)
      snapshots.set(shard, new Map(definitions.map((definition) => [definition.name, add(definition)])));
    await inSlices(walk.finish());
    return snapshots;
  } finally {
    internals.close();
  }
}
