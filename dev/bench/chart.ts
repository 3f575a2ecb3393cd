// A bar chart as SVG, readable on a light or a dark page.

export interface Chart {
  readonly title: string;
  readonly unit: string;
  readonly groups: readonly string[];
  /** One value for each group. */
  readonly series: Readonly<Record<string, readonly number[]>>;
}

const WIDTH = 640;
const HEIGHT = 290;
const [LEFT, RIGHT, TOP, BOTTOM] = [20, WIDTH - 20, 85, HEIGHT - 35];
const COLOURS = ['#2f6fde', '#e08a1e', '#7d8590'];

function text(x: number, y: number, words: string, more = 'text-anchor="middle"'): string {
  const escaped = words.replace(/[<&]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<text x="${x.toFixed(0)}" y="${y.toFixed(0)}" ${more}>${escaped}</text>`;
}

function rectangle(x: number, y: number, width: number, height: number, fill: string): string {
  const [left, top, across, down] = [x, y, width, height].map((value) => value.toFixed(1));
  return `<rect x="${left}" y="${top}" width="${across}" height="${down}" fill="${fill}"/>`;
}

export function drawChart({ title, unit, groups, series }: Chart): string {
  const entries = Object.entries(series);
  const scale = (BOTTOM - TOP) / Math.max(...Object.values(series).flat());
  const groupWidth = (RIGHT - LEFT) / groups.length;
  const barWidth = Math.min(70, (0.8 * groupWidth) / entries.length);
  const middleOf = (group: number): number => LEFT + (group + 0.5) * groupWidth;
  const bars = entries.flatMap(([name, values], s) => [
    ...(entries.length > 1
      ? [rectangle(LEFT + 150 * s, 44, 10, 10, COLOURS[s]), text(LEFT + 150 * s + 15, 53, name, '')]
      : []),
    ...values.flatMap((value, group) => {
      const x = middleOf(group) + (s - entries.length / 2) * barWidth;
      const y = BOTTOM - value * scale;
      return [
        rectangle(x + 1, y, barWidth - 2, BOTTOM - y, COLOURS[s]),
        text(x + barWidth / 2, y - 5, value.toFixed(value < 10 ? 2 : 1)),
      ];
    }),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" width="${WIDTH}" font-family="sans-serif" font-size="12">`,
    `<title>${title}</title>`,
    rectangle(0, 0, WIDTH, HEIGHT, '#fff'),
    text(LEFT, 28, `${title} (${unit})`, 'font-size="15" font-weight="bold"'),
    ...bars,
    rectangle(LEFT, BOTTOM, RIGHT - LEFT, 1, '#444'),
    ...groups.map((group, index) => text(middleOf(index), BOTTOM + 19, group)),
    '</svg>\n',
  ].join('\n');
}
