// The controller's half: ties the checks to the life of generations.
import { type Build, type Config, type Controller, ControlStage, type Plan } from 'maglev-lb';
import { checkTypes } from './check-type.ts';
import { CheckReader } from './checks.ts';
import { dns } from './dns.ts';
import { publishFailed } from './failed.ts';
import { http, https } from './http.ts';
import { Monitor } from './monitor.ts';
import { type Decisions, noDecisions, Planner } from './planner.ts';
import { healthStatus, Status } from './status.ts';
import { type CheckedVip, type Coverage, type Target, Targets } from './targets.ts';
import { tcp } from './tcp.ts';
import { Tunnel } from './tunnel.ts';
import { udp } from './udp.ts';

/** After the taps that add check types, add members, or ask for pools. */
const LATE = { name: 'health', stage: ControlStage.late };

/** Changes this close together share a generation. One for many backends costs more, so it waits longer. */
function gatherMilliseconds(probes: number): number {
  return Math.min(250, 20 + probes / 50);
}

/** Everything that runs for a generation. */
interface Workload {
  readonly coverages: ReadonlySet<Coverage>;
  readonly targets: ReadonlyMap<string, Target>;
  readonly vips: ReadonlySet<CheckedVip>;
}

async function workloadFor(plan: Plan, coverages: ReadonlySet<Coverage>, known: Workload): Promise<Workload> {
  if (coverages.size === known.coverages.size && [...coverages].every((each) => known.coverages.has(each)))
    return known;
  const targets = new Map<string, Target>();
  const vips = new Set<CheckedVip>();
  for (const coverage of coverages) {
    for (const [i, ofMember] of coverage.entries()) {
      for (const target of ofMember) {
        targets.set(target.key, target);
        if (target.vip) vips.add(target.vip);
      }
      if (i % 256 === 0) await plan.pace();
    }
  }
  return { coverages, targets, vips };
}

function watchBackends(
  controller: Controller<{ concurrency: number }>,
  status: Status,
  targetsOf: (config: Config) => Targets,
): void {
  const { hooks } = controller;
  const tunnel = new Tunnel(controller.allocate);
  let gathering: NodeJS.Timeout | undefined;
  const monitor = new Monitor({
    concurrency: () => controller.optionsIn(controller.config).concurrency,
    socketsFor: (target) => tunnel.socketsFor(target),
    onOutcome(probe, outcome, changed) {
      status.record(probe, outcome, changed);
      if (changed || serving.decisions.isWaiting) rebuildSoon();
    },
  });
  function rebuildSoon(): void {
    gathering ??= setTimeout(() => {
      gathering = undefined;
      controller.rebuild();
    }, gatherMilliseconds(monitor.probes.size));
  }

  let serving: { decisions: Decisions; workload: Workload } = {
    decisions: noDecisions(),
    workload: { coverages: new Set(), targets: new Map(), vips: new Set() },
  };
  // Generations are made one at a time. One that is refused never gets past here.
  let proposed = serving;
  hooks.plan.tapPromise(LATE, async (plan) => {
    const decisions = await new Planner(plan, targetsOf(plan.config), serving.decisions, monitor).decide();
    proposed = { decisions, workload: await workloadFor(plan, decisions.coverages, serving.workload) };
  });
  hooks.build.tap('health', (build: Build) => tunnel.prepare(build, proposed.workload.vips));
  hooks.build.tapPromise({ ...LATE, name: 'health-failed' }, (build) =>
    publishFailed(build, proposed.decisions),
  );
  // First, so that no other plugin's failing tap keeps it from running, and others read the new status.
  hooks.commit.tap({ name: 'health', stage: ControlStage.early }, () => {
    tunnel.commit();
    if (proposed.workload !== serving.workload) {
      monitor.setTargets(proposed.workload.targets);
      status.setProbes(monitor.probes);
    }
    status.setVips(proposed.decisions.vips);
    serving = proposed;
    if (serving.decisions.isWaiting && controller.forwarding) rebuildSoon();
  });

  let hasStarted = false;
  // With its own link down, the balancer would find every backend dead, and move flows as they came back.
  const follow = (): void => monitor.setOn(hasStarted && controller.forwarding);
  hooks.forwarding.tap('health', follow);
  hooks.start.tap('health', () => {
    hasStarted = true;
    follow();
  });
  hooks.stop.tap('health', () => {
    hasStarted = false;
    follow();
    clearTimeout(gathering);
    tunnel.close();
  });
}

export function control(controller: Controller<{ concurrency: number }>): void {
  const reader = new CheckReader();
  for (const type of [tcp, http, https, udp, dns]) reader.add(type);
  const status = new Status(controller.log);
  controller.provide(checkTypes, reader);
  controller.provide(healthStatus, status);

  const targetsByConfig = new WeakMap<Config, Targets>();
  controller.hooks.check.tap(LATE, (config, report) => {
    const targets = new Targets(reader.read(config, report));
    targets.vet(config, report);
    targetsByConfig.set(config, targets);
  });
  if (controller.live) watchBackends(controller, status, (config) => targetsByConfig.get(config) as Targets);
}
