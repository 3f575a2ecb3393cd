import { type Config, type KeyPath, prefixContains, type Report } from 'maglev-lb';
import { bgpOptionsIn } from '../bgp/index.ts';
import { tableSizeOf } from '../maglev/index.ts';
import { eligibility, MOST_SLOTS, optsIn } from './eligibility.ts';
import { assignmentOf, type Options } from './options.ts';

const NEEDED = ['maglev', 'conntrack', 'tunnels'];

function checkSwitches(config: Config, options: Options, path: KeyPath, report: Report): void {
  const seen = new Set<string>();
  for (const [i, { name, address, port }] of options.switches.entries()) {
    for (const [key, label] of [
      ['name', JSON.stringify(name)],
      ['address', `${address.text} port ${port}`],
    ]) {
      if (seen.has(label)) report.error([...path, 'switches', i, key], `${label} is listed twice. Keep one`);
      seen.add(label);
    }
  }
  if (options.switches.length > 0 && options.asn === undefined && !bgpOptionsIn(config)) {
    report.error([...path, 'asn'], 'is required without the bgp plugin. Give our AS number');
  }
}

function checkAssignment(config: Config, options: Options, path: KeyPath, report: Report): void {
  const switches = new Set(options.switches.map(({ name }) => name));
  const vips = new Map(config.vips.map((vip) => [vip.name, vip]));
  for (const [name, target] of assignmentOf(options)) {
    const at = [...path, 'assignment', name];
    const vip = vips.get(name);
    if (!switches.has(target))
      report.error(at, `no switch named ${JSON.stringify(target)}. Add it to switches`);
    // With shards, it may be another's.
    if (!vip && config.shards.length === 0)
      report.error(at, `no VIP named ${JSON.stringify(name)}. Remove it`);
    const reason = vip && eligibility(vip, config).reason;
    if (reason) report.warn(at, `stays in software because ${reason}`);
  }
}

function checkVips(config: Config, report: Report): void {
  const aggregates = bgpOptionsIn(config)?.aggregates;
  for (const vip of config.vips.filter(optsIn.of)) {
    if (tableSizeOf(vip) > MOST_SLOTS) {
      const advice = 'Each slot takes one ECMP entry of a switch, so use a small prime such as 509';
      report.error(
        ['vips', vip.name, 'tableSize'],
        `${tableSizeOf(vip)} is too large for offload. ${advice}`,
      );
    }
    const { address } = eligibility(vip, config);
    if (!address || !aggregates) continue;
    const around = aggregates.filter((aggregate) => prefixContains(aggregate, address));
    if (around.length > 0 && around.every(({ length }) => length < 8 * address.bytes.length)) continue;
    report.error(
      ['vips', vip.name, 'offload'],
      `bgp would announce ${address.text} as a host route, which a switch's cannot beat. Cover it with a shorter prefix in bgp's aggregates`,
    );
  }
}

export function check(config: Config, options: Options, path: KeyPath, report: Report): void {
  const missing = NEEDED.filter((name) => !config.plugins.some(({ definition }) => definition.name === name));
  for (const name of missing) report.error(path, `needs the plugin "${name}", which is off. Enable it`);
  if (missing.length > 0) return;
  checkSwitches(config, options, path, report);
  checkAssignment(config, options, path, report);
  checkVips(config, report);
  if (Object.keys(options.assignment).length > 0 && !bgpOptionsIn(config)) {
    report.warn(
      path,
      'the bgp plugin is off. Route a prefix that covers the offloaded VIPs to the balancers',
    );
  }
}
