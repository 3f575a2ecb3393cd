// A family of metrics, and ways to declare some.
export type Labels = Readonly<Record<string, string>>;

export interface Family {
  /** Prometheus gets a counter's with `_total` after it. */
  readonly name: string;
  readonly kind: 'counter' | 'gauge';
  readonly help: string;
  /** One series for each item with a value. A large family is read a little at a time. */
  readonly size: number;
  /** It has a series only while something is wrong, and is described even when it has none. */
  readonly isSparse?: boolean;
  labels(index: number): Labels;
  value(index: number): number | undefined;
}

type Reading = number | boolean | undefined;
type Definition<Item> = [kind: Family['kind'], name: string, help: string, read: (item: Item) => Reading];

export function over<Item>(
  items: readonly Item[],
  labels: (item: Item) => Labels,
  ...definitions: Definition<Item>[]
): Family[] {
  return definitions.map(([kind, name, help, read]) => ({
    name,
    kind,
    help,
    size: items.length,
    labels: (index) => labels(items[index]),
    value(index) {
      const value = read(items[index]);
      return value === undefined ? undefined : Number(value);
    },
  }));
}

/** Families of one series each, if the service that they read is there. */
export function of<Item>(item: Item | undefined, ...definitions: Definition<Item>[]): Family[] {
  return item === undefined ? [] : over([item], () => ({}), ...definitions);
}

export function info(name: string, help: string, labels: Labels): Family[] {
  return over([labels], () => labels, ['gauge', name, help, () => 1]);
}

/** One series for each thing that is wrong, whose labels say why. */
export function faults(name: string, help: string, all: readonly Labels[]): Family[] {
  return over(all, (labels) => labels, ['gauge', name, help, () => 1]).map((family) => ({
    ...family,
    isSparse: true,
  }));
}
