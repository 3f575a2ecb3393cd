// Gives each balancer of `maglev lab` a dashboard that this machine's browser can reach, whatever its config.
import { randomBytes } from 'node:crypto';
import type { Config, LabCluster, LabContext, LabHooks } from 'maglev-lb';
import { type AdminOptions, optionsSchema, TOKEN_VARIABLE } from '../options.ts';

const WILDCARDS = new Map([
  ['0.0.0.0', '127.0.0.1'],
  ['[::]', '::1'],
]);

/** The URL at which this machine reaches a balancer's admin server, if it has one. */
export async function exposeAdmin(
  lab: Pick<LabContext, 'expose'>,
  balancer: LabCluster['balancers'][number],
): Promise<string | undefined> {
  const entry = balancer.logs.find(({ msg }) => msg === 'admin is listening');
  if (!entry) return undefined;
  const { protocol, hostname, port } = new URL(String(entry.url));
  const address = WILDCARDS.get(hostname) ?? hostname.replace(/^\[(.*)\]$/, '$1');
  const inner = Number(port) || (protocol === 'https:' ? 443 : 80);
  return `${protocol}//127.0.0.1:${await lab.expose(balancer.host, inner, address)}/`;
}

/** Exposes every dashboard, and says where they are and how to aim commands at the first. */
async function describeDashboards(lab: LabContext<AdminOptions>, token: string): Promise<string> {
  const balancers = lab.clusters.flatMap((cluster) => cluster.balancers);
  const urls = await Promise.all(balancers.map((balancer) => exposeAdmin(lab, balancer)));
  const own = lab.optionsIn(balancers[0].config);
  // Only a token that the lab made up is printed.
  const isOurs = !(own?.token ?? own?.tokenFile ?? process.env[TOKEN_VARIABLE]);
  return [
    'The dashboard, for a browser on this machine:',
    ...balancers.map(({ host }, i) => `  ${host.name.padEnd(9)} ${urls[i] ?? 'none'}`),
    'For maglev status, drain and reload in another terminal:',
    `  export MAGLEV_ADMIN=${urls[0]}${isOurs ? ` ${TOKEN_VARIABLE}=${token}` : ''}`,
  ].join('\n');
}

export function setUp(lab: LabContext<AdminOptions>): LabHooks {
  if (!lab.isWatched) return {};
  const token = process.env[TOKEN_VARIABLE] || randomBytes(12).toString('hex');
  return {
    balancer: () => ({ settings: {}, env: { [TOKEN_VARIABLE]: token } }),
    describe: () => describeDashboards(lab, token),
  };
}

/** An address that the balancer's host would lack gives way to loopback. */
export function configure(
  _settings: unknown,
  own: AdminOptions | undefined,
  { source }: Config,
): AdminOptions {
  const options = own ?? optionsSchema.parse({});
  const { host, port, loopback } = options.listen;
  const exists = loopback || ['0.0.0.0', '::', ...source.map(({ text }) => text)].includes(host);
  return exists ? options : { ...options, listen: { host: '127.0.0.1', port, loopback: true } };
}
