// The buttons that drain and restore a backend, and what came of pressing one.
import type { BackendStatus } from '../status-schema.ts';
import { type Child, h, note, onButton, sentence, show } from './dom.ts';
import { post, type RequestError } from './request.ts';
import { askForToken, currentToken } from './token.ts';
import { redraw, refresh, view } from './view.ts';

type Named = Pick<BackendStatus, 'name' | 'address'>;
type Action = 'drain' | 'force' | 'restore';

const LABELS = { drain: 'Drain', force: 'Drain anyway', restore: 'Restore' };
let isBusy = false;

function describe({ name, address }: Named): string {
  return name === address ? name : `${name} (${address})`;
}

function button(action: Action, backend: Named, isDisabled = false): Element {
  return h(
    'button',
    {
      type: 'button',
      'data-action': action,
      'data-name': backend.name,
      'data-address': backend.address,
      'aria-label': `${LABELS[action]} ${backend.name}`,
      disabled: isDisabled && '',
    },
    LABELS[action],
  );
}

export function drainButton(backend: BackendStatus): Element {
  return button(backend.drained ? 'restore' : 'drain', backend, isBusy || view.failure !== undefined);
}

function tell(text: string, tone: string, offer?: Child): void {
  show('outcome', note(text, tone), offer, h('button', { type: 'button', 'data-dismiss': '' }, 'Close'));
}

function tellFailure(action: Action, backend: Named, { status, message }: RequestError): void {
  const who = describe(backend);
  const lead = `${who} was not ${action === 'restore' ? 'restored' : 'drained'}`;
  if (status === 409)
    tell(
      sentence(`${lead}: ${message.replace(/\. Use force.*/, '')}`, false),
      'warn',
      button('force', backend),
    );
  else if (status === 503) tell(sentence(`${who}: ${message}`, false), 'bad');
  else if (status === 0) tell(`The balancer gave no answer, so ${who} may or may not have changed.`, 'bad');
  else tell(sentence(`${lead}: ${message}`, false), 'bad');
}

async function change(action: Action, backend: Named): Promise<void> {
  if (!currentToken() || view.status?.access === 'read-only') {
    const lack = currentToken() ? 'This token only reads. ' : '';
    tell(`${lack}To ${action} a backend, enter the balancer's token at the top of the page.`, 'warn');
    return askForToken();
  }
  isBusy = true;
  tell(`${action === 'restore' ? 'Restoring' : 'Draining'} ${describe(backend)}…`, 'soft');
  redraw();
  const [path, more] =
    action === 'restore' ? ['api/restore', {}] : ['api/drain', { force: action === 'force' }];
  const answer = await post<{ backends: Named[] }>(path, { backend: backend.address, ...more }).catch(
    (error: RequestError) => error,
  );
  isBusy = false;
  if (answer instanceof Error) tellFailure(action, backend, answer);
  else {
    const changed = answer.backends[0] ?? backend;
    if (action === 'restore') tell(`${describe(changed)} is restored.`, '');
    else {
      const text = 'is drained on this balancer. It keeps its open connections, and gets no new ones.';
      tell(`${describe(changed)} ${text}`, '', button('restore', changed));
    }
  }
  refresh();
}

// Rows move as backends change state, so a button may be another backend's by the time that it is clicked.
let pressed: string | undefined;
addEventListener('pointerdown', ({ target }) => {
  pressed = (target as HTMLElement).dataset?.address;
});
onButton('action', (action, { name = '', address = '' }, clicks) => {
  const isMeant = clicks === 0 || (clicks === 1 && pressed === address);
  if (isMeant) void change(action as Action, { name, address });
});
onButton('dismiss', () => show('outcome'));
