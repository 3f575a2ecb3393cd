// The counters of the packet threads, as metrics.
import type { CounterReading } from '../../core/control/api.ts';
import type { MetricFamily } from '../../core/parts/readings.ts';

function snakeCase(name: string): string {
  const words = name.replace(/([a-z\d])([A-Z])/g, '$1_$2').split(/[-_]+/);
  return words.filter(Boolean).join('_').toLowerCase();
}

export function dropFamily(readings: readonly CounterReading[]): MetricFamily {
  return {
    name: 'maglev_packets_dropped',
    kind: 'counter',
    help: 'Packets dropped',
    series: readings
      .filter(({ kind }) => kind === 'drop')
      .map(({ name, labels, values }) => ({
        labels: { ...labels, reason: name },
        value: values.reduce((a, b) => a + b),
      })),
  };
}

/** One family for each counter or gauge. A name that is taken gets a number after it. */
export function counterFamilies(
  readings: readonly CounterReading[],
  others: Iterable<string>,
): MetricFamily[] {
  const counters = new Map<string, CounterReading[]>();
  for (const reading of readings) {
    const key = `${reading.kind} ${reading.plugin} ${reading.name}`;
    if (!counters.get(key)?.push(reading)) counters.set(key, [reading]);
  }
  const taken = new Set(others);
  return [...counters.values()].flatMap((group) => {
    const [{ plugin, name: own, kind, help }] = group;
    if (kind === 'drop') return [];
    const wanted = snakeCase(`maglev-${plugin === 'core' ? 'packets' : plugin}-${own}`).replace(
      /_total$/,
      '',
    );
    let name = wanted;
    for (let n = 2; taken.has(name); n++) name = `${wanted}_${n}`;
    taken.add(name);
    return {
      name,
      kind,
      help: help || `The ${kind} "${own}" of the plugin "${plugin}"`,
      series: group.flatMap(({ labels, values }) =>
        values.map((value, thread) => ({ labels: { ...labels, thread: `${thread}` }, value })),
      ),
    };
  });
}
