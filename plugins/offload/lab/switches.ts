// Gives the lab a host for each switch that a config names.
import { defineKey, type LabCluster, type LabContext, type LabHooks, UserError } from 'maglev-lb';
import { labRouter } from '../../bgp/index.ts';
import type { Options } from '../options.ts';
import { addressesOf, LabSwitch } from './switch.ts';

const MAX_SWITCHES = 16;

/** The switches of all clusters, on hosts `sw1`, `sw2` and so on. */
export const labSwitches = defineKey<readonly LabSwitch[]>('offload.lab-switches');

export function setUp(lab: LabContext<Options>): LabHooks {
  const switches: LabSwitch[] = [];
  lab.provide(labSwitches, switches);

  const planCluster = (cluster: LabCluster): void => {
    const [{ config }] = cluster.balancers;
    const wanted = lab.optionsIn(config)?.switches ?? [];
    if (wanted.length === 0) return;
    if (wanted.length > MAX_SWITCHES)
      throw new UserError(`${config.file}: the lab builds at most ${MAX_SWITCHES} switches. List fewer`);
    lab.requireTools({ 'ovs-vswitchd': 'openvswitch-switch', bird: 'bird2' });
    const peering = lab.find(labRouter)?.(cluster);
    if (!peering) {
      throw new UserError(
        `${config.file}: the lab's switches need the built-in bgp plugin, and another has its name. Rename that one`,
      );
    }
    for (const options of wanted) {
      const index = switches.length;
      const added = lab.addHost(`sw${index + 1}`, cluster, { addresses: addressesOf(options), bare: true });
      switches.push(new LabSwitch({ ...added, lab, cluster, index, peering, options }));
    }
  };
  return {
    plan: () => lab.clusters.forEach(planCluster),
    async start() {
      await Promise.all(switches.map((one) => one.start()));
    },
  };
}
