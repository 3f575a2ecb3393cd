// Short ways to declare the balancer's own families. Their series are made one at a time, as they are read.
import type { MetricFamily } from '../../core/parts/readings.ts';

type Labels = Readonly<Record<string, string>>;
type Definition<Item> = [
  kind: MetricFamily['kind'],
  name: string,
  help: string,
  read: (item: Item) => number | boolean | undefined,
];

function* seriesOf<Item>(items: readonly Item[], labels: (item: Item) => Labels, read: Definition<Item>[3]) {
  for (let index = 0; index < items.length; index++) {
    const value = read(items[index]);
    if (value !== undefined) yield { labels: labels(items[index]), value };
  }
}

/** Families with one series for each item that has a value. */
export function over<Item>(
  items: readonly Item[],
  labels: (item: Item) => Labels,
  ...definitions: Definition<Item>[]
): MetricFamily[] {
  return definitions.map(([kind, name, help, read]) => ({
    name,
    kind,
    help,
    series: { [Symbol.iterator]: () => seriesOf(items, labels, read) },
  }));
}

/** Families of one series each, if the service that they read is there. */
export function of<Item>(item: Item | undefined, ...definitions: Definition<Item>[]): MetricFamily[] {
  return item === undefined ? [] : over([item], () => ({}), ...definitions);
}

export function info(name: string, help: string, labels: Labels): MetricFamily[] {
  return over([labels], () => labels, ['gauge', name, help, () => 1]);
}

/** One series for each thing that is wrong, whose labels say why. */
export function faults(name: string, help: string, all: readonly Labels[]): MetricFamily[] {
  return over(all, (labels) => labels, ['gauge', name, help, () => 1]).map((family) => ({
    ...family,
    isSparse: true,
  }));
}
