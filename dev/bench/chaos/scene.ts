// What a fault acts on, and the state that the cluster must come back to.
import type { LabBalancer } from '../../../lab/balancer.ts';
import type { Lab } from '../../../lab/lab.ts';
import { type Cluster, fleetConfig, VIPS } from './cluster.ts';
import type { Load } from './load.ts';
import type { Oracle, Weights } from './oracle.ts';
import type { Random } from './random.ts';
import { untilNo } from './waits.ts';

export class Scene {
  readonly lab: Lab;
  /** Balancers that a fault has taken out of the cluster. */
  readonly away = new Set<LabBalancer>();
  /** Balancers that a fault is at work on, so that a second one picks another. */
  readonly taken = new Set<LabBalancer>();
  /** Whether a fault in this period gives the router a reason to move flows. */
  mayMove = false;
  /** The periods in which it moved some for no such reason, as when a balancer is short of CPU. */
  readonly disturbances: string[] = [];
  /** The faults under way. */
  readonly striking: string[] = [];
  clockShift = 0;

  constructor(
    readonly cluster: Cluster,
    readonly oracle: Oracle,
    readonly random: Random,
    private readonly load: Load,
  ) {
    this.lab = cluster.lab;
  }

  get present(): LabBalancer[] {
    return this.lab.balancers.filter((one) => !this.away.has(one));
  }

  /** The backends that should get new flows. */
  get active(): string[] {
    const { config, down } = this.oracle;
    return Object.keys(config).filter((backend) => config[backend] > 0 && !down.has(backend));
  }

  setAway(balancer: LabBalancer, isAway: boolean): void {
    this.away[isAway ? 'add' : 'delete'](balancer);
    this.mayMove = true;
  }

  async push(weights: Weights): Promise<void> {
    this.oracle.pushed(weights);
    await this.cluster.store.push(JSON.stringify(fleetConfig(weights)));
  }

  /** Ends a period: waits for the cluster to settle, and judges every flow. */
  async callRoll(): Promise<void> {
    const period = this.striking.join(', with ') || 'at the start';
    await this.settle();
    const { hasMoved, excused } = await this.load.callRoll(period);
    if (hasMoved && !this.mayMove) this.disturbances.push(period);
    this.mayMove = false;
    this.oracle.endPeriod(this.present.map(({ host }) => host.name));
    await this.load.replace(excused);
  }

  /** Waits until the router and the balancers that are present have caught up with all that has happened. */
  async settle(): Promise<void> {
    await untilNo(async () => {
      for (const balancer of this.present) {
        const trouble = await this.troubleWith(balancer);
        if (trouble) return `${balancer.host.name} ${trouble}`;
      }
      return this.cluster.misrouted(this.present);
    });
  }

  private async troubleWith(balancer: LabBalancer): Promise<string | undefined> {
    const { cluster, oracle } = this;
    const status = await cluster.status(balancer);
    const { forwarding, bgp: [peer] = [], backends } = status;
    if (!forwarding) return 'does not forward';
    if (peer?.routes !== VIPS.length || peer.bfd !== 'up') return `has the session ${JSON.stringify(peer)}`;
    const lag = await cluster.store.lagOf(balancer, status);
    if (lag) return lag;
    const misjudged = backends.find(
      ({ address, health }) => health !== (oracle.down.has(address) ? 'down' : 'up'),
    );
    if (misjudged) return `takes ${misjudged.address} for ${misjudged.health}`;
    const serving = (await cluster.vip(balancer)).members.filter(({ share }) => share > 0);
    const addresses = serving.map(({ address }) => address).sort();
    return addresses.join() === this.active.sort().join() ? undefined : `sends new flows to ${addresses}`;
  }
}
