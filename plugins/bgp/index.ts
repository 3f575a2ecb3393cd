import { type Config, definePlugin } from 'maglev-lb';
import { noRoutes } from './announced.ts';
import { checkPeers, checkRoutes } from './check.ts';
import { systemClock } from './clock.ts';
import { lab } from './lab.ts';
import { type Options, optionsSchema, peerSettings } from './options.ts';
import type { PeerSettings } from './peer.ts';
import { readingsOf } from './readings.ts';
import { RouteTable } from './routes.ts';
import { Speaker } from './speaker.ts';
import { bgpStatus } from './status.ts';
import { realSurroundings } from './surroundings.ts';
import { type VipAddresses, vipAddressesOf } from './vip-addresses.ts';

export { BgpHostAnnouncer } from './host-announcer.ts';
export { type LabPeering, labRouter } from './lab/router.ts';
export { bgpPeerSchema } from './options.ts';
export { type BgpPeerStatus, type BgpStatus, bgpStatus } from './status.ts';

const DEFAULT_DRAIN_TIME = 5000;

/** Announces the VIPs that can serve to the routers, which spread packets over the balancers by ECMP. */
export const bgp = definePlugin({
  name: 'bgp',
  lab,
  options: optionsSchema,
  reloadable: true,
  control(controller) {
    const { hooks, log } = controller;
    const speaker = new Speaker(realSurroundings(log));
    const derived = new WeakMap<Config, { peers: PeerSettings[]; table: RouteTable; vips: VipAddresses }>();
    let phase: 'starting' | 'running' | 'draining' | 'stopped' = 'starting';
    let serving = noRoutes;
    let cancelDrain: (() => void) | undefined;

    const settingsOf = (config: Config) => {
      const options = controller.optionsIn(config);
      const settings = derived.get(config) ?? {
        peers: peerSettings(options),
        table: new RouteTable(options),
        vips: vipAddressesOf(config.vips),
      };
      derived.set(config, settings);
      return settings;
    };
    const publish = (): void => {
      if (phase === 'starting' || phase === 'stopped') return;
      const routes = phase === 'running' && controller.forwarding ? serving : noRoutes;
      const { peers, vips } = settingsOf(controller.config);
      speaker.update(peers, routes, vips);
    };

    controller.provide(bgpStatus, speaker);
    controller.addReadings(readingsOf(speaker));
    hooks.check.tap('bgp', (config, report) => {
      checkPeers(controller.optionsIn(config), controller.pathIn(config), report);
      checkRoutes(config, settingsOf(config).table, report);
    });
    hooks.commit.tap('bgp', ({ config, vips }) => {
      serving = settingsOf(config).table.serving(vips, serving);
      publish();
    });
    hooks.forwarding.tap('bgp', publish);
    hooks.start.tap('bgp', () => {
      phase = 'running';
      publish();
    });
    hooks.drain.tapPromise('bgp', async () => {
      const announced = speaker.peers().some((peer) => peer.routes > 0);
      const { drainTime = announced ? DEFAULT_DRAIN_TIME : 0 } = controller.optionsIn(controller.config);
      phase = 'draining';
      publish();
      if (drainTime === 0) return;
      log.info('draining', { seconds: drainTime / 1000 });
      await new Promise<void>((resolve) => {
        cancelDrain = systemClock.after(drainTime, resolve);
      });
    });
    hooks.stop.tapPromise('bgp', () => {
      phase = 'stopped';
      cancelDrain?.();
      return speaker.stop();
    });
  },
});

/** Undefined if the plugin is off. */
export function bgpOptionsIn({ plugins }: Config): Options | undefined {
  return plugins.find(({ definition }) => definition.name === bgp.definition.name)?.options as
    | Options
    | undefined;
}
