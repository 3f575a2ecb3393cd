/** No VIP, no backend, no packet. */
export const NONE = -1;

/** Bits of `batch.flags`. */
export enum Flag {
  /** A fragment that one balancer has sent to another. */
  redirected = 1 << 0,
  /** The packet has crossed from one cluster to another. */
  crossed = 1 << 1,
  /** Its backend is a balancer, so GRE's recursion field carries the two flags above. */
  toBalancer = 1 << 2,
  /** It came from another packet thread. */
  handedOver = 1 << 3,
  /** It is away from its flow's thread: it gets the tracked backend, and makes no flow entry. */
  stray = 1 << 4,
  /** The frame was longer than a buffer, and its end is missing. */
  oversize = 1 << 5,
  /** Any piece of a fragmented datagram. */
  fragment = 1 << 6,
  /** A fragment other than the first. It has no transport header. */
  laterFragment = 1 << 7,
  /** It has no ports: it is a later fragment, or not TCP, UDP or SCTP. */
  portless = 1 << 8,
  /** It goes to a VIP's address, but no VIP takes its protocol and port. */
  unmatched = 1 << 9,
  /** Its outgoing headers are written, so the default tunnel leaves it alone. */
  framed = 1 << 10,
  /** Beside `stray`: it only asks where a packet would go, and no connection follows it. */
  trial = 1 << 11,
  /** A plugin has set its `tunnelBytes`, so the VIP's `encap` leaves it to that plugin. */
  ownTunnel = 1 << 12,
}

/**
 * The order of taps within a hook: lower runs first. A tap with no stage has stage 0, so in `rx` it sees
 * parsed packets, in `classify` matched ones, and in `select` it chooses after the flow table and
 * before the hash.
 */
export enum Stage {
  /** rx: the headers are read. */
  parse = -600,
  /** rx: tunnels to this balancer are opened. */
  decap = -500,
  /** rx: packets move to the thread that owns them. */
  steer = -400,

  /** classify: `batch.vip` is set, and the host's own packets are passed to the kernel. */
  match = -300,
  /** classify: unmatched packets that still have no VIP or backend are dropped. */
  admit = -200,

  /** select: a known flow gets its backend. */
  lookup = -100,
  /** select: a new flow gets one. */
  choose = 100,
  /** select: the choice is remembered. */
  record = 200,

  /** encap: packets that would pass the MTU are answered or split. */
  fit = 300,
  /** encap: the outgoing headers are written. The core's GRE takes what is left after this stage. */
  wrap = 400,
}

/** Values of `batch.verdict`. One above 0 is a drop reason. */
export enum Verdict {
  live = 0,
  /** Left to the host's kernel. */
  passed = -1,
  /** Complete, so that it skips to the `tx` hook. */
  sent = -2,
  held = -3,
  handedOver = -4,
}

/** What an observer gets in place of a tap's number, at the two ends of a pass. */
export enum Moment {
  /** The frames are as they came, and not yet parsed. */
  arrival = -1,
  /** The frames go to the port. */
  departure = -2,
}

/** How a backend that a flow remembers stands with its VIP now. */
export enum Standing {
  /** Removed or down: its flows must move. */
  absent = 0,
  active = 1,
  /** Weight 0: it keeps its flows. */
  drained = 2,
}

/** The value of `batch.tunnelBytes` for a packet that leaves with no outer IP header. */
export const NO_TUNNEL = -1;
