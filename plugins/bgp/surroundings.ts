import type { Log } from 'maglev-lb';
import { BfdThread } from './bfd/thread.ts';
import { systemClock } from './clock.ts';
import { connect } from './connection.ts';
import { OwnAddresses } from './own-addresses.ts';
import type { Surroundings } from './peer.ts';
import { defaultRouterId } from './router-id.ts';

export function realSurroundings(log: Log): Surroundings {
  const addresses = new OwnAddresses();
  let routerId: number | undefined;
  return {
    clock: systemClock,
    log,
    bfd: new BfdThread(),
    connect,
    addresses,
    siblingOf: (local, preference) => addresses.siblingOf(local, preference),
    // The first connection decides, since every peer must see the same ID.
    defaultRouterId: (own) => (routerId ??= defaultRouterId(own)),
  };
}
