// The "which backend?" form. Its answer follows the balancer, and goes when the question changes.
import type { VipStatus } from '../status-schema.ts';
import { byId, type Child, h, note, sentence, show } from './dom.ts';
import { get, type RequestError } from './request.ts';
import { view } from './view.ts';

interface Answer {
  readonly summary: string;
  readonly steps: readonly [string, string][];
  /** Null if the flow is not tracked, and unset if the tables were not read. */
  readonly tracked?: object | null;
  readonly notes: readonly string[];
}

const form = byId<HTMLFormElement>('explain');
let isEdited = false;
let question: Record<string, string> | undefined;
let latest = 0;

function fieldOf(name: string): HTMLInputElement {
  return form.elements.namedItem(name) as HTMLInputElement;
}

function forget(): void {
  question = undefined;
  latest++;
  show('answer');
}

/** Fills the form in for a VIP, unless someone has typed in it. */
export function suggestVip({ address, service }: VipStatus): void {
  if (isEdited) return;
  const to = address.includes(' ') ? '' : address.split('/')[0];
  const values = {
    from: to.includes(':') ? '2001:db8:c::1' : '198.18.0.1',
    to,
    port: /[1-9]\d*/.exec(service)?.[0] ?? '80',
    protocol: service.split(/[ ,]/)[0],
  };
  for (const [name, value] of Object.entries(values)) {
    if (fieldOf(name).value !== value) forget();
    fieldOf(name).value = value;
  }
}

function describe({ summary, steps, tracked, notes }: Answer): Child[] {
  // An answer asks for the token only if there are tracked flows that it may not show.
  const isTracking = tracked !== undefined || notes.some((text) => text.includes('Give the token'));
  const reasons = steps.flatMap(([label, text]) => [h('dt', {}, label), h('dd', {}, text)]);
  const headline = isTracking && !tracked ? `for a new connection: ${summary}` : summary;
  return [
    h('details', {}, h('summary', {}, headline), h('dl', {}, ...reasons)),
    view.status?.state === 'not-forwarding' && note('This balancer forwards nothing now.', 'bad'),
    isTracking &&
      tracked === undefined &&
      note('An open connection may be on another backend. Enter the token to see which.'),
  ];
}

function describeFailure({ message, problems }: RequestError): Child[] {
  if (problems.length === 0) return [note(sentence(`the balancer did not say: ${message}`), 'bad')];
  return problems.map(({ path, message }) =>
    note(`${path.replace('sourcePort', 'source port')}: ${message}`, 'bad'),
  );
}

/** Asks the form's question again, if it has been asked. */
export async function followAnswer(): Promise<void> {
  if (!question) return;
  const turn = ++latest;
  const answer = await get<Answer>('api/explain', question).catch((error: RequestError) => error);
  if (turn !== latest) return;
  if (answer instanceof Error && answer.status === 400) question = undefined;
  show('answer', ...(answer instanceof Error ? describeFailure(answer) : describe(answer)));
}

form.addEventListener('input', () => {
  isEdited = true;
  forget();
});
form.addEventListener('submit', (event) => {
  event.preventDefault();
  question = Object.fromEntries(new FormData(form)) as Record<string, string>;
  void followAnswer();
});
