// Loads and runs the plugins' parts of the doctor.
import type { Config, Vip } from '../../core/config/model.ts';
import type { Delivery, DoctorContext, DoctorModule, Finding } from '../../core/parts/doctor.ts';
import type { PluginDefinition } from '../../core/plugin.ts';
import type { Family } from '../../platform/address.ts';
import { messageOf, UserError } from '../../platform/errors.ts';
import { HeaderBytes, IpProtocol } from '../../platform/wire.ts';
import { show } from '../../platform/wording.ts';
import { type Catalogue, definitionsIn } from '../../runtime/config/layers.ts';
import { failure } from './finding.ts';
import type { Run } from './network-view.ts';

/** How a VIP's packets reach its backends of one family. */
export type DeliveryOf = (vip: Vip, outer: Family) => Delivery;

const GRE_OVER: Readonly<Record<Family, Delivery>> = {
  4: {
    name: 'GRE',
    addedBytes: HeaderBytes.ipv4 + HeaderBytes.gre,
    tunnel: { device: 'gre0', module: 'ip_gre', kind: 'gre', protocol: IpProtocol.gre },
  },
  6: {
    name: 'GRE',
    addedBytes: HeaderBytes.ipv6 + HeaderBytes.gre,
    tunnel: { device: 'ip6gre0', module: 'ip6_gre', kind: 'ip6gre', protocol: IpProtocol.gre },
  },
};
const LEVELS: readonly unknown[] = ['ok', 'warning', 'failure'] satisfies Finding['level'][];

export function familyOf({ match }: Vip): Family {
  return (match.kind === 'prefix' ? match.prefix.address : match.suffix).family;
}

async function loadPart({ name, doctor }: PluginDefinition): Promise<DoctorModule> {
  try {
    if (doctor === undefined) return {};
    const part = typeof doctor === 'function' ? await doctor() : undefined;
    if (part && typeof part === 'object') return part;
    throw new Error("it gives no module. Write doctor: () => import('./doctor.ts')");
  } catch (error) {
    throw new UserError(`The doctor part of the plugin ${show(name)} did not load: ${messageOf(error)}`);
  }
}

export async function loadDeliveries({ plugins }: Config): Promise<DeliveryOf> {
  const parts = await Promise.all(plugins.map(({ definition }) => loadPart(definition)));
  return (vip, outer) => {
    const families = { inner: familyOf(vip), outer };
    const answers = parts.map((part, i) => part.delivery?.(vip, families, plugins[i].options));
    return answers.findLast(Boolean) ?? GRE_OVER[outer];
  };
}

function vetted(finding: Finding): Finding {
  if (
    typeof finding?.check === 'string' &&
    typeof finding.message === 'string' &&
    LEVELS.includes(finding.level)
  )
    return finding;
  throw new Error(`a finding needs a check, a message, and a level that is one of ${LEVELS.join(', ')}`);
}

/**
 * The general findings, as the plugins leave them. A plugin's check that throws becomes a failure. For a balancer,
 * `catalogue` has the plugins that the config could use.
 */
export async function withPluginChecks(
  role: 'balancer' | 'backend',
  general: readonly Finding[],
  config: Config,
  run: Run,
  catalogue?: Catalogue,
): Promise<Finding[]> {
  let findings = [...general];
  const contextWith = <Options>(options: Options): DoctorContext<Options> => ({
    config,
    options,
    get findings() {
      return findings;
    },
    run,
    report(finding, replaced) {
      const at = replaced ? findings.indexOf(replaced) : -1;
      findings = at < 0 ? [...findings, vetted(finding)] : findings.with(at, vetted(finding));
    },
  });
  const ask = async (definition: PluginDefinition, call: (part: DoctorModule) => unknown): Promise<void> => {
    const part = await loadPart(definition);
    try {
      await call(part);
    } catch (error) {
      const message = `the plugin's own check failed: ${messageOf(error)}`;
      findings = [...findings, failure(definition.name, message, "Tell the plugin's author")];
    }
  };
  const off = new Map(catalogue && definitionsIn(catalogue));
  for (const { definition, options } of config.plugins) {
    off.delete(definition.name);
    await ask(definition, (part) => part[role]?.(contextWith(options)));
  }
  for (const definition of off.values())
    await ask(definition, (part) => part.balancerWithout?.(contextWith(undefined)));
  return findings;
}
