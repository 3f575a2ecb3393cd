// Which balancer this is, how it stands, and how old that knowledge is.
import type { Status } from '../status-schema.ts';
import { type Child, h, note, pill, sentence, show } from './dom.ts';
import { duration, grouped } from './rates.ts';
import { toneOf, view } from './view.ts';

function age(): string {
  return duration(Math.max(0, Date.now() - view.answeredAt) / 1000);
}

function statePill(): Element {
  const { status, failure } = view;
  if (failure) return pill(failure.status === 0 ? 'no answer' : 'no status', 'bad');
  if (!status) return pill('loading', 'soft');
  if (status.state === 'forwarding') return pill('forwarding', 'good');
  return status.state === 'not-forwarding' ? pill('not forwarding', 'bad') : pill(status.state, 'warn');
}

function nameOf({ host, shard }: Status): string {
  return shard === undefined ? host : `${host} / ${shard}`;
}

function facts({ sources, generation, config, version, uptimeSeconds }: Status): Element {
  const all = [
    ...sources.slice(0, 1),
    `up ${duration(uptimeSeconds)}`,
    `generation ${generation}`,
    `config ${config.fingerprint}`,
    `v${version}`,
  ];
  return h('span', { class: 'soft', title: `From ${config.origin}` }, all.join(' · '));
}

/** Each count searches for what it counts. */
function counts({ vips, backendCounts: { all, down, unreachable, drained } }: Status): Child[] {
  const count = (number: number, word: string, tone: string): Element =>
    h(
      'button',
      { type: 'button', class: `pill ${number > 0 ? tone : 'soft'}`, 'data-search': word },
      `${grouped(number)} ${word}`,
    );
  const inState = (wanted: string): number => vips.filter(({ state }) => state === wanted).length;
  const lesser = [...new Set(vips.map(({ state }) => state))]
    .filter((state) => state !== 'serving' && state !== 'down')
    .sort();
  return [
    h(
      'span',
      {},
      `${grouped(all)} ${all === 1 ? 'backend' : 'backends'}: `,
      count(down, 'down', 'bad'),
      unreachable > 0 && count(unreachable, 'unreachable', 'bad'),
      count(drained, 'drained', 'warn'),
    ),
    h(
      'span',
      {},
      `${grouped(vips.length)} ${vips.length === 1 ? 'VIP' : 'VIPs'}: `,
      count(inState('down'), 'down', 'bad'),
      ...lesser.map((state) => count(inState(state), state, 'warn')),
    ),
  ];
}

function notices({ state, reason = '', failedRebuild, time, config, panels = [] }: Status): Child[] {
  return [
    state === 'not-forwarding' && note(sentence(`this balancer forwards nothing: ${reason}`), 'bad'),
    state === 'starting' && note('The balancer is starting.', 'warn'),
    state === 'stopping' &&
      note('The balancer is stopping. It forwards only until traffic has moved away.', 'warn'),
    failedRebuild &&
      note(
        `Changes of health and drains have not been applied for ${duration((time - failedRebuild.since) / 1000)}. ` +
          sentence(`the balancer keeps trying, and fails with: ${failedRebuild.message}`),
        'bad',
      ),
    config.lastWasRefused &&
      note('The last config was refused, and the one before it serves. The log says why.', 'warn'),
    ...panels.flatMap((panel) => panel.notices ?? []).map(({ text, tone }) => note(text, toneOf(tone))),
  ];
}

export function showAge(): void {
  const tone = view.failure ? 'bad' : 'soft';
  show('age', view.status && h('span', { class: tone }, `updated ${age()} ago`));
}

export function showHeader(): void {
  const { status, failure } = view;
  // Balancers in one lab or on one machine share a host name, and a tab shows only the start of its title.
  const names = status ? [status.sources[0], nameOf(status)] : [];
  document.title = [...names, location.host, 'maglev'].filter(Boolean).join(' · ');
  document.body.classList.toggle('stale', failure !== undefined);
  show('summary', status && h('b', {}, nameOf(status)), statePill());
  show('facts', status && facts(status));
  show('counts', ...(status ? counts(status) : []));
  showAge();
  if (!failure) show('notices', ...(status ? notices(status) : []));
  else {
    const old = status ? ' What you see is out of date.' : '';
    const why = sentence(`the balancer gives no status: ${failure.message}`);
    show('notices', note(`${why}${old} This page keeps asking.`, 'bad'));
  }
}
