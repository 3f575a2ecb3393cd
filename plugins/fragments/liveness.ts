// What a peer's answers add up to. It has no timer and no socket: time passes in rounds.

export const ROUND_MILLISECONDS = 100;
/** Rounds of silence after which a peer is asked in every round, is pinged as well, and is down. */
const ASK = 4;
const PING = 10;
const DOWN = 25;
/** By then every peer has asked, and has acted on the answer. */
export const NOTICE_MILLISECONDS = (ASK + 4) * ROUND_MILLISECONDS;

export type Heard = 'answer' | 'refusal' | 'nothing';

/** A peer counts as up from the start, as it does for a balancer that does not check. */
export class Liveness {
  whyDown: string | undefined;
  private silence = ASK;
  private hasAnswered = false;

  get isDue(): boolean {
    return this.whyDown !== undefined || this.silence >= ASK;
  }

  get needsPing(): boolean {
    return this.silence >= PING;
  }

  /** Ends a round. Unless a peer `mustAnswer`, its silence means nothing until it has answered once. */
  hear(heard: Heard, mustAnswer: boolean): void {
    if (heard === 'nothing') {
      if (++this.silence >= DOWN && (mustAnswer || this.hasAnswered)) this.whyDown = 'it does not answer';
      return;
    }
    this.silence = 0;
    this.hasAnswered = true;
    this.whyDown = heard === 'refusal' ? 'it is stopping, or cannot forward' : undefined;
  }

  /** This balancer could not listen, so the peer gets its full time again. */
  excuse(): void {
    this.silence = Math.min(this.silence, ASK);
  }
}
