// The plugin's part of `maglev doctor`: what checks through the tunnel need of the balancer's host.
import { type Config, type DoctorContext, type Prefix, shellQuote, type Vip } from 'maglev-lb';
import { checks } from './keys.ts';

function tunnelChecked({ vips, pools }: Config): Vip[] {
  const isChecked = (name: string): boolean => {
    const pool = pools.get(name);
    return pool !== undefined && checks.of(pool).some(({ tunnel }) => tunnel);
  };
  return vips.filter(({ members }) => members.some((member) => member.pools.some(isChecked)));
}

function prefixesOf({ match }: Vip): readonly Prefix[] {
  return match.kind === 'prefix' ? [match.prefix] : match.group.prefixes;
}

/** The general check only warns of a missing CAP_NET_ADMIN. */
function checkPrivileges({ findings, report }: DoctorContext): void {
  const lacking = findings.find(({ check, level }) => check === 'privileges' && level === 'warning');
  const message = 'health checks through the tunnel need CAP_NET_ADMIN';
  if (lacking) report({ ...lacking, level: 'failure', message }, lacking);
}

/** The kernel applies the larger of a device's setting and that of "all". */
async function isFilterStrict({ run }: DoctorContext, name: string): Promise<boolean> {
  const { stdout } = await run([
    'cat',
    ...['all', name].map((one) => `/proc/sys/net/ipv4/conf/${one}/rp_filter`),
  ]);
  return Math.max(...stdout.split('\n').map(Number)) === 1;
}

/** Forwarded packets go round the filter. The answers to checks through the tunnel, from a VIP, do not. */
async function checkFilter(doctor: DoctorContext, vips: readonly Vip[], name: string): Promise<void> {
  const passed = doctor.findings.find(({ check }) => check === 'rp_filter');
  if (!passed || !(await isFilterStrict(doctor, name))) return;
  const addresses = vips
    .flatMap(prefixesOf)
    .flatMap(({ address }) => (address.family === 4 ? address.text : []));
  for (const address of new Set(addresses)) {
    const { status, stdout } = await doctor.run(['ip', '-json', 'route', 'get', address]);
    if (status === 0 && JSON.parse(stdout)[0].dev === name) continue;
    const message = `the strict filter on ${name} drops the answers to health checks from "${address}"`;
    const commands = [`sysctl -w ${shellQuote(`net/ipv4/conf/${name}/rp_filter=2`)}`];
    return doctor.report(
      { check: 'rp_filter', level: 'failure', message, advice: 'Loosen it', commands },
      passed,
    );
  }
}

export async function balancer(doctor: DoctorContext): Promise<void> {
  const { port } = doctor.config;
  const vips = tunnelChecked(doctor.config);
  if (port?.kind !== 'interface' || vips.length === 0) return;
  checkPrivileges(doctor);
  await checkFilter(doctor, vips, port.interface);
}
