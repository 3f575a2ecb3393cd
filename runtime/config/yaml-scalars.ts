// What YAML's unquoted scalars mean, and where that is no longer what the file says.
import yaml, { FAILSAFE_SCHEMA, type Schema, Type } from 'js-yaml';
import type { KeyPath } from '../../core/config/model.ts';
import { MOST_RESPELLINGS, type ParsedText, type Respelling } from './respelling.ts';

const KINDS = ['null', 'bool', 'int', 'float'] as const;
const { types } = yaml as unknown as { types: Record<(typeof KINDS)[number] | 'merge', Type> };

/** Stands in for a value such as `1.10` until its place is known, which js-yaml does not tell. */
class Respelled {
  /** js-yaml would turn an object with no tag into the key "[object Object]". */
  readonly [Symbol.toStringTag] = 'Respelled';
  isKey = false;

  constructor(
    readonly written: string,
    readonly value: unknown,
  ) {}

  /** js-yaml calls this to make a key. */
  toString(): string {
    this.isKey = true;
    return String(this.value);
  }
}

/** The value that a parsed node stands for. */
export function plain(node: unknown): unknown {
  return node instanceof Respelled ? node.value : node;
}

/** Follows the parsing of one text. */
export class Scalars {
  /** What JSON can hold, and the merge key `<<`. */
  readonly schema: Schema = FAILSAFE_SCHEMA.extend({
    implicit: [...KINDS.map((kind) => this.#typeOf(kind)), types.merge],
  });
  #count = 0;
  /** For each open node, the stand-ins that lie directly in it. */
  readonly #open: (Respelled[] | undefined)[] = [];
  readonly #keys = new Map<unknown, Respelled[]>();

  opened(): void {
    this.#open.push(undefined);
  }

  closed(node: unknown): void {
    const keys = this.#open.pop()?.filter(({ isKey }) => isKey);
    if (keys?.length) this.#keys.set(node, keys);
    if (!(node instanceof Respelled) || this.#open.length === 0) return;
    const siblings = this.#open.pop() ?? [];
    siblings.push(node);
    this.#open.push(siblings);
  }

  /** Puts each value in place of its stand-in. The document must be free of cycles. */
  settle(document: unknown): ParsedText {
    const respellings: Respelling[] = [];
    const note = ({ written, value }: Respelled, path: KeyPath, isKey: boolean): void => {
      if (respellings.length < MOST_RESPELLINGS)
        respellings.push({ path, isKey, written, read: String(value) });
    };
    const visit = (node: object, path: KeyPath): void => {
      for (const key of this.#keys.get(node) ?? []) note(key, [...path, String(key.value)], true);
      for (const [key, item] of Array.isArray(node) ? node.entries() : Object.entries(node)) {
        if (item instanceof Respelled) {
          note(item, [...path, key], false);
          Object.defineProperty(node, key, { value: item.value });
        } else if (typeof item === 'object' && item !== null) {
          visit(item, [...path, key]);
        }
      }
    };
    const data = plain(document);
    if (this.#count > 0 && typeof data === 'object' && data !== null) visit(data, []);
    return { data, respellings };
  }

  #typeOf(kind: (typeof KINDS)[number]): Type {
    return new Type(`tag:yaml.org,2002:${kind}`, {
      kind: 'scalar',
      // 010 is 8 in YAML 1.1 and 10 in YAML 1.2. Left as text, it is refused wherever a number is wanted.
      resolve: (text: string) => !/^[+-]?0\d/.test(text) && types[kind].resolve(text),
      construct: (text: string | null) => {
        const value: unknown = types[kind].construct(text);
        if (text === null || text === String(value) || this.#count === MOST_RESPELLINGS) return value;
        this.#count++;
        return new Respelled(text, value);
      },
    });
  }
}
