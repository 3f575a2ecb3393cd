// The dashboard's script. It runs in the browser.
import type { Status } from '../status-schema.ts';
import { note, show } from './dom.ts';
import { showOverview } from './overview.ts';
import { get } from './request.ts';
import { showVips } from './vips.ts';

const PERIOD_MILLISECONDS = 1000;
/** Past this many VIPs the period grows with them, so that an open page costs the balancer little. */
const VIPS_A_PERIOD = 2000;

async function refresh(): Promise<void> {
  let periods = 1;
  try {
    const status = await get<Status>('api/status', { limit: '0' });
    periods = Math.max(1, status.vips.length / VIPS_A_PERIOD);
    showOverview(status);
    await showVips(status);
    document.body.classList.remove('stale');
  } catch (error) {
    show('notices', note(`The balancer gives no status (${(error as Error).message}). Trying again.`, 'bad'));
    document.body.classList.add('stale');
  }
  // A hidden tab gets no frames, and so asks for nothing.
  setTimeout(() => requestAnimationFrame(refresh), periods * PERIOD_MILLISECONDS);
}

void refresh();
