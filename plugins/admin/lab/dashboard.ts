// Gives each balancer of `maglev lab` a dashboard that this machine's browser can reach, whatever its config.
import { randomBytes } from 'node:crypto';
import { admin } from '../index.ts';
import { type AdminOptions, optionsSchema, TOKEN_VARIABLE } from '../options.ts';
import type { Resolved } from '../../../runtime/config/resolve.ts';
import type { LabBalancer } from '../../../lab/balancer.ts';
import type { Lab } from '../../../lab/lab.ts';

const VARIABLE = 'MAGLEV_LAB_ADMIN';
const WILDCARDS = new Map([
  ['0.0.0.0', '127.0.0.1'],
  ['[::]', '::1'],
]);

/** The environment that turns `admin` on in `maglev run`, with a token unless the user has set one. */
export function dashboardEnvironment(): NodeJS.ProcessEnv {
  return {
    [VARIABLE]: '1',
    [TOKEN_VARIABLE]: process.env[TOKEN_VARIABLE] || randomBytes(12).toString('hex'),
  };
}

/** Changes nothing outside the lab. Inside, an address that the host would lack gives way to loopback. */
export function withLabAdmin(resolved: Resolved): Resolved {
  if (!process.env[VARIABLE]) return resolved;
  const { config } = resolved;
  const { definition } = admin;
  const own = config.plugins.find((plugin) => plugin.definition.name === definition.name);
  if (own && own.definition !== definition) return resolved;
  const options = (own?.options ?? optionsSchema.parse({})) as AdminOptions;
  const { host, port, loopback } = options.listen;
  const exists = loopback || ['0.0.0.0', '::', ...config.source.map(({ text }) => text)].includes(host);
  const listen = exists ? options.listen : { host: '127.0.0.1', port, loopback: true };
  const others = config.plugins.filter((plugin) => plugin !== own);
  return {
    ...resolved,
    config: { ...config, plugins: [...others, { definition, options: { ...options, listen } }] },
  };
}

/** The URL at which this machine reaches a balancer's admin server, if it has one. */
export async function exposeAdmin(lab: Lab, balancer: LabBalancer): Promise<string | undefined> {
  const entry = balancer.logs.find(({ msg }) => msg === 'admin is listening');
  if (!entry) return undefined;
  const { protocol, hostname, port } = new URL(String(entry.url));
  const address = WILDCARDS.get(hostname) ?? hostname.replace(/^\[(.*)\]$/, '$1');
  const inner = Number(port) || (protocol === 'https:' ? 443 : 80);
  return `${protocol}//127.0.0.1:${await lab.expose(balancer.host, inner, address)}/`;
}

/** Exposes every dashboard, and says where they are and how to aim commands at the first. */
export async function describeDashboards(lab: Lab): Promise<string> {
  const urls = await Promise.all(lab.balancers.map((balancer) => exposeAdmin(lab, balancer)));
  const [{ config, setup }] = lab.balancers;
  const own = config.plugins.find(({ definition }) => definition === admin.definition)?.options as
    | AdminOptions
    | undefined;
  // Only a token that the lab made up is printed.
  const isOurs = !(own?.token ?? own?.tokenFile ?? process.env[TOKEN_VARIABLE]);
  const token = isOurs ? ` ${TOKEN_VARIABLE}=${setup.env?.[TOKEN_VARIABLE]}` : '';
  return [
    'The dashboard, for a browser on this machine:',
    ...lab.balancers.map(({ host }, i) => `  ${host.name.padEnd(9)} ${urls[i] ?? 'none'}`),
    'For maglev status, drain and reload in another terminal:',
    `  export MAGLEV_ADMIN=${urls[0]}${token}`,
  ].join('\n');
}
