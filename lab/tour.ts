// What `maglev lab` shows when it is given no command.

import type { Config, Vip } from '../core/config/model.ts';
import { oneLine } from '../platform/wording.ts';
import { quote } from './host.ts';
import type { Lab } from './lab.ts';
import { sampleAddress } from './plan.ts';

const SHOWN_VIPS = 4;
const SHOWN_BACKENDS = 12;
const REQUESTS = 100;
const BAR_WIDTH = 30;

interface Target {
  readonly vip: Vip;
  readonly address: string;
  readonly port: number;
  readonly protocol: 'tcp' | 'udp';
  readonly url: string;
}

function targetsOf({ vips }: Config): Target[] {
  return vips.flatMap((vip) => {
    const protocol = (['tcp', 'udp'] as const).find((name) => vip.protocols.includes(name));
    if (!protocol) return [];
    const { text: address, family } = sampleAddress(vip);
    const port = vip.ports.some(({ first, last }) => first <= 80 && 80 <= last)
      ? 80
      : vip.ports[0].first || 1;
    const host = family === 6 ? `[${address}]` : address;
    const url =
      protocol === 'udp' ? `udp://${host}:${port}` : `http://${host}${port === 80 ? '' : `:${port}`}/`;
    return { vip, address, port, protocol, url };
  });
}

async function describeSpread(lab: Lab, { vip, address, port, protocol, url }: Target): Promise<string> {
  const { backends, failed } = await lab.survey(address, { port, protocol, count: REQUESTS, timeout: 5000 });
  const rows = Object.entries(backends).sort(([a], [b]) => a.localeCompare(b, 'en', { numeric: true }));
  const hidden = rows.splice(SHOWN_BACKENDS).length;
  if (failed > 0) rows.push(['no answer', failed]);
  const width = Math.max(...rows.map(([name]) => name.length));
  const most = Math.max(...rows.map(([, count]) => count));
  const bar = (count: number): string => '#'.repeat(Math.ceil((BAR_WIDTH * count) / most));
  return [
    `${REQUESTS} requests to ${url} (VIP ${oneLine(vip.name)}):`,
    ...rows.map(([name, count]) => `  ${name.padEnd(width)} ${String(count).padStart(4)} ${bar(count)}`),
    ...(hidden > 0 ? [`  and ${hidden} more backends`] : []),
  ].join('\n');
}

/** A command line that opens a shell on the client from another terminal. */
function shellCommand(lab: Lab): string {
  const sudo = process.env.SUDO_USER && process.geteuid?.() === 0 ? ['sudo'] : [];
  return `${[...sudo, ...lab.client.enter].map(quote).join(' ')} env -C "$PWD" no_proxy='*' bash`;
}

/** Sends requests to the first few VIPs, and says what came of them and what to try next. */
export async function tour(lab: Lab): Promise<string> {
  const targets = targetsOf(lab.balancers[0].config);
  const spreads = await Promise.all(
    targets.slice(0, SHOWN_VIPS).map((target) => describeSpread(lab, target)),
  );
  const web = targets.find((target) => target.protocol === 'tcp');
  const hosts = [
    'The lab is up.',
    `  client    ${Object.values(lab.clientAddress).join(', ')}`,
    ...lab.balancers.map(
      ({ host, address, pid }) =>
        `  ${host.name.padEnd(9)} ${Object.values(address).join(', ')} (process ${pid})`,
    ),
    `  backends  ${lab.backends.length}`,
  ];
  const next = [
    'For a shell on the client, run this in another terminal:',
    `  ${shellCommand(lab)}`,
    ...(web ? ['and try:', `  curl -i ${quote(web.url)}`] : []),
  ];
  return `${[hosts.join('\n'), ...spreads, ...(await lab.describe()), next.join('\n'), 'Press Ctrl-C to stop.'].join('\n\n')}\n`;
}
