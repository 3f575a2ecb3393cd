import { type ConfigLoader, ControlStage, configLoader, defineKey, definePlugin, type Key } from 'maglev-lb';
import { commands } from './commands.ts';
import { copyPath } from './copy.ts';
import { type EtcdStatus, Follower } from './follower.ts';
import { locateEtcdFiles, optionsSchema } from './options.ts';
import { readingsOf } from './readings.ts';

export type { EtcdStatus } from './follower.ts';

/** For `controller.find`. */
export const etcdStatus: Key<() => EtcdStatus> = defineKey('etcd.status');

/** Before health checks and BGP start, so that nothing is announced from the file's VIPs. */
const EARLY = { name: 'etcd', stage: ControlStage.fetch };

/** Takes the pools and VIPs from one key in etcd, and follows it. */
export const etcd = definePlugin({
  name: 'etcd',
  commands,
  options: optionsSchema,
  control(controller, given) {
    const options = locateEtcdFiles(controller.config, given);
    const { hooks, log } = controller;
    let follower: Follower | undefined;
    controller.addReadings(readingsOf(() => follower?.status()));
    hooks.start.tapPromise(EARLY, () => {
      const loader = controller.find(configLoader) as ConfigLoader;
      follower = new Follower(options, copyPath(options, controller.config.shard), loader, log);
      controller.provide(etcdStatus, follower.status);
      return follower.start();
    });
    hooks.drain.tap(EARLY, () => follower?.stop());
    hooks.stop.tap('etcd', () => follower?.stop());
  },
});
