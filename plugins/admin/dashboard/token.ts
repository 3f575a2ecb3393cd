// The place for the token. The tab keeps it until it is closed.
import type { Status } from '../status-schema.ts';
import { byId, h, show } from './dom.ts';
import { useToken } from './request.ts';
import { refresh } from './view.ts';

const KEY = 'maglev-token';
const form = byId<HTMLFormElement>('unlock');
const field = byId<HTMLInputElement>('token');
const button = byId<HTMLButtonElement>('use-token');
let token = '';

/** A browser may forbid storage, and the token then lasts until the page is reloaded. */
function stored<Value>(use: (storage: Storage) => Value): Value | undefined {
  try {
    return use(sessionStorage);
  } catch {
    return undefined;
  }
}

function say(text: string, tone: string): void {
  show('access', text !== '' && h('span', { class: tone }, text));
}

function keep(text: string): void {
  token = text;
  useToken(text);
  stored((storage) => (text ? storage.setItem(KEY, text) : storage.removeItem(KEY)));
  field.value = '';
  field.hidden = text !== '';
  button.textContent = text ? 'Forget the token' : 'Use';
}

export function currentToken(): string {
  return token;
}

export function askForToken(): void {
  (token ? button : field).focus();
}

export function refuseToken(why = 'That token is wrong.'): void {
  keep('');
  say(why, 'bad');
}

/** Call it with the answer to a request that carried the current token. */
export function noteAccess(access: Status['access']): void {
  if (!token) return;
  if (access) say(access === 'full' ? 'You can drain and restore.' : 'This token only reads.', 'soft');
  else refuseToken("This balancer has no token. Set the admin plugin's tokenFile, and restart it.");
}

form.addEventListener('submit', (event) => {
  event.preventDefault();
  const text = token ? '' : field.value.trim();
  say('', 'soft');
  // Nothing else fits in a header.
  if (/^[!-~]{0,1024}$/.test(text)) keep(text);
  else refuseToken();
  refresh();
});
keep(stored((storage) => storage.getItem(KEY)) ?? '');
