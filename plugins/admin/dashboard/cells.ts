// The cells that the tables of VIPs and backends share.
import { labelsOf, whyOf } from '../backend-words.ts';
import type { BackendStatus } from '../status-schema.ts';
import { type Child, h, pill } from './dom.ts';
import { duration } from './rates.ts';
import { toneOf, view } from './view.ts';

const TONES: Readonly<Record<string, string>> = {
  serving: 'good',
  up: 'good',
  down: 'bad',
  unreachable: 'bad',
  unchecked: 'soft',
};

export function statePill(state: string): Element {
  return pill(view.failure ? `was ${state}` : state, toneOf(TONES[state] ?? 'warn'));
}

/** A line of small text under what a cell says first. */
export function remark(text: string | undefined | false, tone = 'soft'): Child {
  return text ? h('small', { class: tone }, text) : undefined;
}

export function bar(value: number, max: number, text: string): Child[] {
  return [h('progress', { value, max: max || 1, 'aria-hidden': 'true' }), text];
}

export function vipLink(name: string): Element {
  return h('a', { href: `#${new URLSearchParams({ vip: name })}` }, name);
}

export function backendName({ name, address }: BackendStatus): Child[] {
  return [name, ' ', remark(name !== address && address)];
}

/** `now` is by the balancer's clock. */
export function backendHealth(backend: BackendStatus, now: number): Child[] {
  return [...labelsOf(backend).map(statePill), remark(whyOf(backend, now, duration))];
}
