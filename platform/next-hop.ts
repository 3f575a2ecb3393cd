// The words for how a packet gets to its next hop, which the core and the kernel's side share.

/** What keeps packets from a destination. */
export interface NextHopObstacle {
  /** There is no way there; or there is, and its gateway or the backend itself does not answer. */
  readonly kind: 'route' | 'gateway' | 'backend';
  readonly reason: string;
}

/** How packets leave: by the kernel's routes, to the config's `nextHopMac`, or straight to a neighbour. */
export type Egress = 'routes' | 'mac' | 'link';
