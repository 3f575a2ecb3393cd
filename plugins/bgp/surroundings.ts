import type { Log } from '../../core/index.ts';
import { BfdThread } from './bfd/thread.ts';
import { systemClock } from './clock.ts';
import { connect, siblingOf } from './connection.ts';
import { routerIdOf } from './options.ts';
import type { Surroundings } from './peer.ts';

export function realSurroundings(log: Log): Surroundings {
  let routerId: number | undefined;
  return {
    clock: systemClock,
    log,
    bfd: new BfdThread(),
    connect,
    siblingOf,
    // The first connection decides, since every peer must see the same ID.
    defaultRouterId: (own) =>
      (routerId ??= routerIdOf(own.find(({ family }) => family === 4) ?? own[0]) || 1),
  };
}
