import { createContext } from '../../../../cli/context.ts';
import { type PlanFlags, planFromFiles } from '../../commands/plan.ts';
import type { OffloadPlan } from '../../plan/plan.ts';

/** What `maglev offload plan` works out, in this process. */
export function makePlan(config: string, flags: PlanFlags): Promise<OffloadPlan> {
  return planFromFiles(createContext([config], {}), flags);
}
