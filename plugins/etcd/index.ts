import { type ConfigLoader, ControlStage, configLoader, configSource, definePlugin } from 'maglev-lb';
import { commands } from './commands.ts';
import { copyPath } from './copy.ts';
import { Follower } from './follower.ts';
import { locateEtcdFiles, optionsSchema } from './options.ts';
import { readingsOf } from './readings.ts';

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
      controller.provide(configSource, 'etcd');
      return follower.start();
    });
    hooks.drain.tap(EARLY, () => follower?.stop());
    hooks.stop.tap('etcd', () => follower?.stop());
  },
});
