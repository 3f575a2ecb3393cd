// The client's flows, and the tally of the oracle's verdicts on them.
import type { FlowSetup } from '../../../lab/agent/crowd.ts';
import { Crowd } from '../../../lab/crowd.ts';
import type { Lab } from '../../../lab/lab.ts';
import { VIPS } from './cluster.ts';
import type { Oracle, Verdict } from './oracle.ts';
import { keyOf, PathRecorder } from './paths.ts';

export const FLOWS = 400;
/** These open one by one while the next fault strikes. */
const LATECOMERS = 12;
const LATECOMER_GAP = 80;
const FIRST_PORT = 1024;
const KINDS = [4, 6].flatMap((family) =>
  (['tcp', 'udp'] as const).map((protocol) => ({ family: family as 4 | 6, protocol })),
);

/** Each count is of flows at roll calls. */
export type Tally = Record<Verdict, { flows: number; broken: number }>;

export class Load {
  readonly tally: Tally = {
    covered: { flows: 0, broken: 0 },
    failed: { flows: 0, broken: 0 },
    removed: { flows: 0, broken: 0 },
    both: { flows: 0, broken: 0 },
    behind: { flows: 0, broken: 0 },
  };
  /** One line for each covered flow that did not hold. */
  readonly violations: string[] = [];
  /** Covered flows that went through several balancers in a period. */
  moved = 0;
  opened = 0;
  /** By id, oldest first. */
  private readonly keys = new Map<number, string>();
  private readonly crowd: Crowd;
  private readonly recorder: PathRecorder;

  constructor(
    private readonly lab: Lab,
    private readonly oracle: Oracle,
    private readonly trace: (line: string) => void,
  ) {
    this.crowd = new Crowd(lab.client);
    this.recorder = new PathRecorder(lab, VIPS);
  }

  async start(): Promise<void> {
    await this.recorder.start();
    await this.crowd.change(Array.from({ length: FLOWS }, () => this.open(0)));
  }

  /** Judges every flow, and says whether the router moved any. */
  async callRoll(period: string): Promise<{ hasMoved: boolean; excused: number[] }> {
    const before = await this.recorder.turnPage();
    const reports = await this.crowd.callRoll();
    const during = await this.recorder.turnPage();
    const excused: number[] = [];
    let hasMoved = false;
    for (const report of reports) {
      const key = this.keys.get(report.id) as string;
      const inRollCall = during.get(key) ?? new Set();
      const inPeriod = new Set([...(before.get(key) ?? []), ...inRollCall]);
      const { verdict, wrong } = this.oracle.judge(report, { inPeriod, inRollCall });
      this.tally[verdict].flows++;
      if (wrong ?? report.broken) this.tally[verdict].broken++;
      if (wrong) {
        const violation = `${period}: IPv${key} to ${report.backend} by ${[...inPeriod]}: ${wrong}`;
        this.violations.push(violation);
        this.trace(`BROKEN ${violation}`);
      }
      if (wrong || verdict !== 'covered') excused.push(report.id);
      else if (inPeriod.size > 1) this.moved++;
      hasMoved ||= inPeriod.size > 1;
    }
    return { hasMoved, excused };
  }

  /** Replaces these flows, and a few of the newest, so that the old ones grow older. */
  async replace(ids: readonly number[]): Promise<void> {
    const newest = [...this.keys.keys()].filter((id) => !ids.includes(id)).slice(-LATECOMERS);
    const closing = [...ids, ...newest];
    for (const id of closing) {
      this.keys.delete(id);
      this.oracle.closed(id);
    }
    const opening = [...ids.map(() => this.open(0)), ...newest.map((_, i) => this.open(i * LATECOMER_GAP))];
    await this.crowd.change(opening, closing);
  }

  /** No two flows of a run have the same addresses and ports. */
  private open(delay: number): FlowSetup {
    const id = this.opened++;
    const { family, protocol } = KINDS[id % KINDS.length];
    const sourcePort = FIRST_PORT + 2 * Math.floor(id / KINDS.length) + Number(family === 6);
    const [from, to] = [this.lab.clientAddress[family], VIPS[Number(family === 6)]];
    this.keys.set(id, keyOf(family, protocol, sourcePort));
    this.oracle.opened(id, { from, to, protocol, sourcePort, port: 80, flags: '' });
    return { id, address: to, port: 80, protocol, sourcePort, delay };
  }
}
