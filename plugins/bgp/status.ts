import { defineKey, type Key } from 'maglev-lb';
import type { BfdState } from './bfd/packet.ts';
import type { Family } from './message.ts';
import type { SessionState } from './session.ts';

/** Plain data, fit for JSON. Times are milliseconds since 1970. */
export interface BgpPeerStatus {
  readonly address: string;
  readonly port: number;
  readonly asn: number;
  readonly state: 'idle' | 'connect' | SessionState;
  /** When the session last came up or went down. A failed attempt does not move it. */
  readonly since: number;
  /** Why the last session or attempt ended. It stays when the session is back. */
  readonly lastError: { readonly message: string; readonly time: number } | undefined;
  /** How many times the session has come up. */
  readonly sessions: number;
  /** Undefined when BFD is off for this peer. */
  readonly bfd: BfdState | undefined;
  /** The families that the session carries. */
  readonly families: readonly Family[];
  /** How many routes the peer has from us. */
  readonly routes: number;
}

export interface BgpStatus {
  peers(): BgpPeerStatus[];
  /** The prefixes that peers are offered now. */
  routes(): string[];
}

/** For `controller.find`. */
export const bgpStatus: Key<BgpStatus> = defineKey('bgp.status');
