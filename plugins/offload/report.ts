// Puts the state of switches and VIPs into words.
import type { Program } from './driver.ts';
import type { ManagedSwitch } from './managed-switch.ts';
import type { Service } from './services.ts';
import type { OffloadStatus } from './status.ts';

export function describeSwitch({ reconciler, session }: ManagedSwitch): OffloadStatus['switches'][number] {
  const { options, error, leading, used } = reconciler;
  const state = error !== undefined ? 'unreachable' : leading ? 'leading' : 'following';
  const { name, address, tables } = options;
  return { name, address: address.text, state, error, bgp: session.state, used, tables };
}

/** Undefined if the switch serves the program. */
function obstacleOn(
  { reconciler, session }: ManagedSwitch,
  program: Program,
  service: Service,
): string | undefined {
  if (reconciler.error !== undefined) return `its switch is unreachable: ${reconciler.error}`;
  // Only the leader knows of the route.
  if (!reconciler.leading && reconciler.holdings.has(program.id)) return undefined;
  if (reconciler.announced.has(program.id)) {
    const { family } = program.address;
    if (session.state !== 'established') return 'the BGP session with its switch is down';
    return session.families.includes(family)
      ? undefined
      : `the BGP session with its switch lacks IPv${family}`;
  }
  if (service.obstacle) return 'its table would move a tracked flow';
  if (service.flows !== 'agree') return 'its tracked flows have not been checked yet';
  if (!reconciler.leading) return "the switch's leader has not placed it";
  return reconciler.obstacles.get(program.id) ?? 'its rules are on their way';
}

function reasonOf(
  service: Service,
  pending: boolean,
  assigned: ManagedSwitch | undefined,
): string | undefined {
  if (service.learning) return 'it has changed, and the flows of its old table are being learnt';
  if (!service.program) return service.reason;
  if (!assigned) return 'it is assigned to no switch';
  const obstacle = obstacleOn(assigned, service.program, service);
  return obstacle && pending ? 'its backends are being checked for the first time' : obstacle;
}

/** `holders` has the switch that holds each program, by its id. */
export function describeVip(
  service: Service,
  pending: boolean,
  assigned: ManagedSwitch | undefined,
  holders: ReadonlyMap<number, ManagedSwitch>,
): OffloadStatus['vips'][number] {
  const { name, learning, program } = service;
  const id = (learning ?? program)?.id ?? 0;
  const reason = reasonOf(service, pending, assigned);
  const holder = reason === undefined ? assigned : holders.get(id);
  const { packets, bytes } = holder?.reconciler.holdings.get(id) ?? {};
  const isLeaving = holder && holder.reconciler.error === undefined && (learning || holder !== assigned);
  const state =
    reason === undefined ? 'offloaded' : isLeaving ? 'leaving' : learning ? 'learning' : 'software';
  const [wanted, held] = [assigned, holder].map((managed) => managed?.reconciler.options.name);
  return { name, state, assigned: wanted, switch: held, reason, packets, bytes };
}
