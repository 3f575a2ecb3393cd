import { UserError } from '../errors.ts';

/** Something in the machine's set-up that keeps a port from opening. `run` fails with it, and `doctor` lists it. */
export interface Obstacle {
  /** The doctor's name for what was looked at. */
  readonly check: string;
  readonly problem: string;
  /** A sentence, without its full stop. */
  readonly advice: string;
  /** Shell commands for root that follow the advice. */
  readonly commands?: readonly string[];
}

export class ObstacleError extends UserError {
  constructor(readonly obstacle: Obstacle) {
    const { problem, advice, commands = [] } = obstacle;
    const ending = commands.length > 0 ? `: ${commands.join(' && ')}` : '.';
    super(`${problem[0].toUpperCase()}${problem.slice(1)}. ${advice}${ending}`);
  }
}
