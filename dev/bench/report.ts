import type { Result } from './measure.ts';
import type { Spread } from './statistics.ts';

export function spreadText(spread: Spread | undefined, digits: number): string | undefined {
  return (
    spread &&
    `${spread.median.toFixed(digits)} (${spread.low.toFixed(digits)}–${spread.high.toFixed(digits)})`
  );
}

function count(value: number | undefined): string | undefined {
  return value?.toLocaleString('en-US');
}

/** The results as a table for people. A column that would be empty is left out. */
export function report(results: readonly Result[]): string {
  const columns: [string, (result: Result) => string | undefined][] = [
    ['Scenario', (result) => result.scenario],
    ['Forwarder', (result) => result.forwarder],
    ['Mpps', (result) => spreadText(result.mpps, 1)],
    ['÷ wire', (result) => spreadText(result.ofWire, 2)],
    [`÷ ${results[1]?.forwarder}`, (result) => spreadText(result.ofFirstBalancer, 2)],
    [`÷ ${results[0].scenario}`, (result) => spreadText(result.ofFirstScenario, 2)],
    ['Generator idle', (result) => `${Math.round(100 * result.generatorIdle)}%`],
    ['Median µs', (result) => spreadText(result.latency?.median, 1)],
    ['99% µs', (result) => spreadText(result.latency?.p99, 1)],
    ['99% − wire', (result) => spreadText(result.ofWire && result.latency?.added, 1)],
    ['Flows held', (result) => count(result.flows)],
    ['Bytes a flow', (result) => result.bytesPerFlow?.toFixed(1)],
  ];
  const cells = columns
    .map(([title, cell]) => [title, ...results.map((result) => cell(result) ?? '')])
    .filter((column) => column.slice(1).some(Boolean))
    .map((column) => column.map((text) => text.padEnd(Math.max(...column.map(({ length }) => length)))));
  const lines = cells[0].map((_, row) =>
    cells
      .map((column) => column[row])
      .join('  ')
      .trimEnd(),
  );
  const total = (key: 'packets' | 'checked'): number => results.reduce((sum, result) => sum + result[key], 0);
  return [
    ...lines,
    '',
    `Medians of ${results[0].rounds.length} rounds, with the quartiles in brackets.`,
    `All ${count(total('packets'))} frames came back, and the ${count(total('checked'))} that were checked were right.`,
  ].join('\n');
}
