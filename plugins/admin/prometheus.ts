// Prometheus's text format, version 0.0.4.
import { setImmediate } from 'node:timers/promises';
import type { MetricFamily } from 'maglev-lb';

const CHUNK_LENGTH = 64 * 1024;
const ESCAPES: Readonly<Record<string, string>> = { '\\': '\\\\', '\n': '\\n', '"': '\\"' };

function escaped(text: string, pattern: RegExp): string {
  return text.replace(pattern, (character) => ESCAPES[character]);
}

function formatLabels(labels: Readonly<Record<string, string>>): string {
  let text = '';
  for (const name in labels) {
    // Few values need an escape, and a test costs less than a replacement.
    const value = /[\\\n"]/.test(labels[name]) ? escaped(labels[name], /[\\\n"]/g) : labels[name];
    text += `${text ? ',' : '{'}${name}="${value}"`;
  }
  return text && `${text}}`;
}

function formatValue(value: number): string {
  if (Number.isFinite(value) || Number.isNaN(value)) return `${value}`;
  return value > 0 ? '+Inf' : '-Inf';
}

/** The text in chunks, with a rest after each, so that a large config never holds the main thread. */
export async function* prometheusText(families: readonly MetricFamily[]): AsyncGenerator<string> {
  let chunk = '';
  for (const family of families) {
    const name = family.kind === 'counter' ? `${family.name}_total` : family.name;
    let head = `# HELP ${name} ${escaped(family.help, /[\\\n]/g)}\n# TYPE ${name} ${family.kind}\n`;
    for (const { labels = {}, value } of family.series) {
      if (value === undefined) continue;
      chunk += `${head}${name}${formatLabels(labels)} ${formatValue(Number(value))}\n`;
      head = '';
      if (chunk.length < CHUNK_LENGTH) continue;
      yield chunk;
      chunk = '';
      await setImmediate();
    }
    if (family.isSparse) chunk += head;
  }
  yield chunk;
}
