// The dashboard's script. It runs in the browser.
import type { Status } from '../status-schema.ts';
import { chosenVip, loadBackends, showBackends } from './backends.ts';
import { note, sentence, show } from './dom.ts';
import { followAnswer } from './explain.ts';
import { showFound } from './found.ts';
import { showAge, showHeader } from './header.ts';
import { sampleOverview, showOverview } from './overview.ts';
import { get, RequestError } from './request.ts';
import { searchText } from './search.ts';
import { currentToken, noteAccess, refuseToken } from './token.ts';
import { page, view } from './view.ts';
import { sampleVips, showVips } from './vips.ts';

const PERIOD_MILLISECONDS = 1000;
/** Past this many VIPs the period grows with them, so that an open page costs the balancer little. */
const VIPS_A_PERIOD = 2000;
/** Data that is this much older than the period is shown as out of date, without waiting for a timeout. */
const LATE_MILLISECONDS = 3000;
const MOST_FOUND = 200;

let latest = 0;
let loading = 0;
let timer: ReturnType<typeof setTimeout> | undefined;
/** A search that the balancer has refused. The page goes on without it. */
let refused: { readonly search: string; readonly why: string } | undefined;

function period(): number {
  return PERIOD_MILLISECONDS * Math.max(1, (view.status?.vips.length ?? 0) / VIPS_A_PERIOD);
}

function draw(): void {
  const { status } = view;
  showHeader();
  if (!status) return;
  showOverview(status);
  showFound(status);
  if (refused?.search === searchText()) show('vips', note(sentence(refused.why), 'warn'));
  else showVips(status, chosenVip(status));
  showBackends(status);
}

function accept(status: Status, search: string): void {
  Object.assign(view, { status, search, answeredAt: Date.now(), failure: undefined });
  noteAccess(status.access);
  sampleOverview(status);
  sampleVips(status);
}

/** The status never waits for these. While they are slow, only the operator's own actions ask again. */
function loadDetails(status: Status, isPrompted: boolean): void {
  if (loading > 0 && !isPrompted) return;
  loading++;
  void Promise.all([loadBackends(status), followAnswer()]).finally(() => loading--);
}

async function refresh(isPrompted = false): Promise<void> {
  clearTimeout(timer);
  const turn = ++latest;
  const search = refused?.search === searchText() ? '' : searchText();
  const answer = await get<Status>('api/status', { limit: `${search ? MOST_FOUND : 0}`, search }).catch(
    (error: RequestError) => error,
  );
  if (turn !== latest) return;
  if (!(answer instanceof RequestError)) accept(answer, search);
  else if (answer.status === 401 && currentToken()) {
    refuseToken();
    return refresh();
  } else if (answer.status === 400 && search) {
    refused = { search, why: answer.message };
    return refresh();
  } else view.failure = answer;
  draw();
  if (!(answer instanceof RequestError)) loadDetails(answer, isPrompted);
  // A hidden tab gets no frames, and so asks for nothing.
  timer = setTimeout(() => requestAnimationFrame(() => refresh()), period());
}

function watchAge(): void {
  if (view.failure || Date.now() - view.answeredAt < period() + LATE_MILLISECONDS) showAge();
  else {
    view.failure = new RequestError(0, 'it has not answered yet');
    draw();
  }
}

page.addEventListener('draw', draw);
page.addEventListener('refresh', () => refresh(true));
view.answeredAt = Date.now();
setInterval(watchAge, 250);
draw();
void refresh();
