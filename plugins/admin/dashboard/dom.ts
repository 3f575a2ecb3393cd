// Builds and updates the page. Text only ever becomes text nodes and attribute values, never markup.
export type Child = Node | string | false | undefined;
type Attributes = Readonly<Record<string, string | number | false | undefined>>;

const SVG_TAGS = ['svg', 'polyline', 'polygon'];

export function h(tag: string, attributes: Attributes, ...children: Child[]): Element {
  const element = SVG_TAGS.includes(tag)
    ? document.createElementNS('http://www.w3.org/2000/svg', tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== undefined) element.setAttribute(name, `${value}`);
  }
  element.append(...children.filter((child) => child !== false && child !== undefined));
  return element;
}

export function byId<Kind extends HTMLElement>(id: string): Kind {
  return document.getElementById(id) as Kind;
}

function patchChildren(old: Element, next: Element): void {
  const wanted = [...next.childNodes];
  for (const extra of [...old.childNodes].slice(wanted.length)) extra.remove();
  for (const [i, node] of wanted.entries()) {
    const have = old.childNodes[i];
    if (!have) old.append(node);
    else if (have.nodeName !== node.nodeName) have.replaceWith(node);
    else if (have instanceof Element && node instanceof Element) patch(have, node);
    else if (have.nodeValue !== node.nodeValue) have.nodeValue = node.nodeValue;
  }
}

function patch(old: Element, next: Element): void {
  // `open` is the reader's choice.
  for (const name of old.getAttributeNames())
    if (name !== 'open' && !next.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of next.attributes)
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  patchChildren(old, next);
}

/** Changes only what differs, so that focus and selected text survive each refresh. */
export function show(id: string, ...children: Child[]): void {
  patchChildren(byId(id), h('div', {}, ...children));
}

export function pill(text: string, tone: string, title?: string): Element {
  return h('span', { class: `pill ${tone}`, title }, text);
}

export function note(text: string, tone = 'soft'): Element {
  return h('p', { class: tone }, text);
}

/** The balancer's messages start in lower case, and have no full stop. A name at the start keeps its case. */
export function sentence(text: string, capital = true): string {
  return `${capital ? text.charAt(0).toUpperCase() : text.charAt(0)}${text.slice(1).replace(/\.?$/, '.')}`;
}

/** Listens to every button that has the attribute `data-<key>`, now or later. A key press is 0 clicks. */
export function onButton(
  key: string,
  act: (value: string, data: DOMStringMap, clicks: number) => void,
): void {
  addEventListener('click', ({ target, detail }) => {
    const data = target instanceof HTMLButtonElement ? target.dataset : {};
    const value = data[key];
    if (value !== undefined) act(value, data, detail);
  });
}

export interface Column<Row> {
  readonly title: string;
  /** How it is aligned, and where its text may wrap. */
  readonly kind?: 'name' | 'address' | 'prose' | 'list' | 'number' | 'action';
  cell(row: Row): Child | Child[];
}

export function table<Row>(rows: readonly Row[], columns: readonly Column<Row>[], chosen?: Row): Element {
  const cells = (tag: string, content: (column: Column<Row>) => Child | Child[]): Element[] =>
    columns.map((column) =>
      h(tag, { class: column.kind, 'data-title': column.title }, ...[content(column)].flat()),
    );
  return h(
    'table',
    {},
    h('thead', {}, h('tr', {}, ...cells('th', ({ title }) => title))),
    h(
      'tbody',
      {},
      ...rows.map((row) =>
        h('tr', { class: row === chosen && 'chosen' }, ...cells('td', ({ cell }) => cell(row))),
      ),
    ),
  );
}
