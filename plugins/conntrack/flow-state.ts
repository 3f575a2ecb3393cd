// A flow's state and expiry. With direct return, only the client's packets are seen.
import { IpProtocol, TcpFlag } from 'maglev-lb';

export enum State {
  /** A SYN or an SCTP INIT, and nothing since. */
  opening = 0,
  /** Also every UDP flow. */
  established = 1,
  /** The client has sent a FIN, or its part of an SCTP shutdown. */
  closing = 2,
  /** The client's last packet was a reset or an SCTP ABORT. */
  reset = 3,
}

/** In seconds. */
export interface Timeouts {
  readonly tcpOpening: number;
  readonly tcp: number;
  readonly tcpClosing: number;
  readonly udp: number;
  readonly sctp: number;
}

/** A stamp keeps 22 bits of seconds, so two times compare rightly within 24 days. */
export const LONGEST_TIMEOUT = 7 * 86_400;
const STATE_SHIFT = 8;
const EXPIRY_SHIFT = 10;

export function stateOf(stamp: number): State {
  return (stamp >> STATE_SHIFT) & 3;
}

export function hasExpired(stamp: number, now: number): boolean {
  return ((stamp - (now << EXPIRY_SHIFT)) | 0) < 0;
}

/** Negative once the flow has expired. */
export function secondsLeft(stamp: number, now: number): number {
  return (stamp - (now << EXPIRY_SHIFT)) >> EXPIRY_SHIFT;
}

/** The same stamp by a clock that reads `seconds` less. */
export function rebased(stamp: number, seconds: number): number {
  return (stamp - (seconds << EXPIRY_SHIFT)) | 0;
}

/** The stamp with an expiry from before the clock began. */
export function expired(stamp: number): number {
  return stamp | (-1 << EXPIRY_SHIFT);
}

export function stampFor(protocol: number, state: State, now: number, timeouts: Timeouts): number {
  let timeout = timeouts.tcp;
  if (protocol === IpProtocol.udp) timeout = timeouts.udp;
  else if (state !== State.established)
    timeout = state === State.opening ? timeouts.tcpOpening : timeouts.tcpClosing;
  else if (protocol !== IpProtocol.tcp) timeout = timeouts.sctp;
  return ((now + timeout) << EXPIRY_SHIFT) | (state << STATE_SHIFT) | protocol;
}

/** Whether a flow stays as it is, but for its expiry: `steady` is the stamp that an open TCP flow gets now. */
export function staysSteady(stamp: number, steady: number, tcpFlags: number, now: number): boolean {
  const changes =
    ((stamp ^ steady) & ((1 << EXPIRY_SHIFT) - 1)) | (tcpFlags & (TcpFlag.syn | TcpFlag.fin | TcpFlag.rst));
  return changes === 0 && !hasExpired(stamp, now);
}

export function isSyn(tcpFlags: number): boolean {
  return (tcpFlags & (TcpFlag.syn | TcpFlag.ack | TcpFlag.rst)) === TcpFlag.syn;
}

/** A new flow starts as if it had been `opening`. */
export function stateAfter(state: State, tcpFlags: number): State {
  if ((tcpFlags & (TcpFlag.syn | TcpFlag.fin | TcpFlag.rst)) === 0) {
    // A packet after a reset shows that the reset was stray or forged. One after a FIN is to be expected.
    return state === State.closing ? state : State.established;
  }
  if ((tcpFlags & TcpFlag.rst) !== 0) return State.reset;
  // A late or forged SYN must not shorten the life of an open connection.
  return (tcpFlags & TcpFlag.syn) !== 0 ? state : State.closing;
}
