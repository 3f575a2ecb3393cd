import {
  type Address,
  type Build,
  type Config,
  type Controller,
  configKey,
  definePlugin,
  type Log,
  parsePrefix,
  type Report,
  schemas,
  UserError,
  z,
} from 'maglev-lb';
import { localAddresses } from 'maglev-lb/linux';
import { steeringWorkers } from '../steering/index.ts';
import { tunnelSources } from '../tunnels/index.ts';
import { gather, settings } from './gather.ts';
import { PeerWatch } from './peer-watch.ts';
import { buildPeers, includesAddress, MOST_PEERS } from './peers.ts';

declare module 'maglev-lb' {
  interface VipKeys {
    /** Forward fragmented datagrams too. They are dropped by default. */
    fragments?: boolean;
  }
}

/** Half of what the core holds for all the plugins of a thread. */
const MOST_HELD = 2048;

const takesFragments = configKey('vip', 'fragments', schemas.boolean.default(false));

const optionsSchema = z.strictObject({
  /** The tunnel addresses of all the cluster's balancers, this one included. */
  peers: schemas
    .oneOrMany(schemas.address)
    .refine((peers) => peers.length <= MOST_PEERS, `list at most ${MOST_PEERS} peers`)
    .default([]),
  /** How long a fragment waits for its first, and how long a first fragment is remembered. */
  timeout: schemas.duration.refine((ms) => ms >= 10 && ms <= 60_000, 'use 10ms to 60s').prefault('2s'),
  /** Unfinished datagrams that each packet thread remembers. */
  capacity: schemas.integer(1, 2 ** 20).default(2 ** 14),
  /** Fragments that may wait for their first on each packet thread. */
  maxHeld: schemas.integer(1, MOST_HELD).default(MOST_HELD),
});
type Options = z.output<typeof optionsSchema>;

function isUsed({ vips }: Config): boolean {
  return vips.some(takesFragments.of);
}

function check(controller: Controller<Options>, running: Options, config: Config, report: Report): void {
  const options = controller.optionsIn(config);
  const path = controller.pathIn(config);
  for (const name of ['capacity', 'maxHeld'] as const) {
    if (options[name] === running[name]) continue;
    report.error([...path, name], 'changing this needs a restart. Restart, or undo the change and reload');
  }
  const vip = config.vips.find(takesFragments.of);
  if (!vip) return;
  if (!config.plugins.some(({ definition }) => definition.name === 'vip-match')) {
    report.error(['vips', vip.name, 'fragments'], 'needs the plugin "vip-match", which is off. Enable it');
  }
  if (options.peers.length > 0 && !controller.find(tunnelSources)) {
    report.error([...path, 'peers'], 'needs the plugin "tunnels", which is off. Enable it, or remove peers');
  }
}

/** A tunnel to a peer comes from our address of its family, and the peer accepts only those in its list. */
function checkSources({ sources }: Build, peers: readonly Address[], log: Log): void {
  for (const family of [4, 6]) {
    const peer = peers.find((address) => address.family === family);
    if (!peer) continue;
    const source = sources.find((address) => address.family === family);
    if (!source) {
      const needs = `the peer ${peer.text} needs an IPv${family} address for its tunnel to come from`;
      throw new UserError(`${needs}, and the port has none. Add one to source`);
    }
    if (includesAddress(peers, source)) continue;
    log.warn(
      `peers lacks ${source.text}, from which this balancer redirects fragments, so the peers may refuse them. Add it on every balancer`,
    );
  }
}

/** A plan does not know the tunnel addresses yet. They are in `source`, or else are the host's. */
function othersAmong(peers: readonly Address[], { source }: Config, isLive: boolean): Address[] {
  const unset = (address: Address): boolean => !source.some(({ family }) => family === address.family);
  const local = isLive && peers.some(unset) ? Array.from(localAddresses(), ({ address }) => address) : [];
  const own = [...source, ...local.filter(unset)];
  return peers.filter((peer) => !includesAddress(own, peer));
}

function control(controller: Controller<Options>, running: Options): void {
  const peersIn = (config: Config): readonly Address[] =>
    isUsed(config) ? controller.optionsIn(config).peers : [];
  const watch = new PeerWatch(controller);
  let checked: Config | undefined;

  controller.addReadings({ harmlessDrops: ['peer-probe'] });
  controller.hooks.check.tap('fragments', (config, report) => check(controller, running, config, report));
  controller.hooks.plan.tap('fragments', (plan) => {
    const peers = peersIn(plan.config);
    // Asking now has the next hops resolved before the build.
    for (const peer of othersAmong(peers, plan.config, controller.live)) plan.backendId(peer);
    const prefixes = peers.map(({ text }) => parsePrefix(text));
    controller.find(tunnelSources)?.allow(plan, prefixes);
  });
  controller.hooks.build.tap('fragments', (build) => {
    const { config } = build;
    const peers = peersIn(config);
    if (checked !== config) checkSources(build, peers, controller.log);
    checked = config;
    const vips = build.vips.filter((vip) => takesFragments.of(vip.config));
    const wanted = build.allocate(vips.length === 0 ? 0 : build.vipLimit);
    for (const { id } of vips) wanted[id] = 1;
    const present = build.allocate(build.vipLimit);
    for (const { id } of build.vips) present[id] = 1;
    const { live, counts, probing } = watch.choose(
      build,
      peers,
      vips.map((vip) => vip.config),
    );
    build.set(settings, {
      wanted,
      present,
      peers: buildPeers(build, live),
      counts,
      probing,
      firstThread: controller.find(steeringWorkers)?.first ?? 0,
      timeout: controller.optionsIn(config).timeout,
    });
  });
}

/** Sends every fragment of a datagram to the backend that the whole packet would get. */
export const fragments = definePlugin({
  name: 'fragments',
  options: optionsSchema,
  keys: [takesFragments],
  reloadable: true,
  control,
  forward: gather,
});
