// Puts the state of switches and VIPs into words.
import type { Program } from './driver.ts';
import type { Station } from './managed-switch.ts';
import type { Service } from './services.ts';
import type { OffloadStatus } from './status.ts';

export function describeSwitch({ keeper, session }: Station): OffloadStatus['switches'][number] {
  const { options, error, leading, used } = keeper;
  const state = error !== undefined ? 'unreachable' : leading ? 'leading' : 'following';
  const { name, address, tables } = options;
  return { name, address: address.text, state, error, bgp: session.state, used, tables };
}

/** Undefined if the switch serves the program. */
function obstacleOn({ keeper, session }: Station, program: Program, service: Service): string | undefined {
  if (keeper.error !== undefined) return `its switch is unreachable: ${keeper.error}`;
  // Only the leader knows of the route.
  if (!keeper.leading && keeper.holdings.has(program.id)) return undefined;
  if (keeper.announced.has(program.id)) {
    const { family } = program.address;
    if (session.state !== 'established') return 'the BGP session with its switch is down';
    return session.families.includes(family)
      ? undefined
      : `the BGP session with its switch lacks IPv${family}`;
  }
  if (service.obstacle) return 'its table would move a tracked flow';
  if (service.flows !== 'agree') return 'its tracked flows have not been checked yet';
  if (!keeper.leading) return "the switch's leader has not placed it";
  return keeper.obstacles.get(program.id) ?? 'its rules are on their way';
}

function reasonOf(service: Service, pending: boolean, assigned: Station | undefined): string | undefined {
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
  assigned: Station | undefined,
  holders: ReadonlyMap<number, Station>,
): OffloadStatus['vips'][number] {
  const { name, learning, program } = service;
  const id = (learning ?? program)?.id ?? 0;
  const reason = reasonOf(service, pending, assigned);
  const holder = reason === undefined ? assigned : holders.get(id);
  const { packets, bytes } = holder?.keeper.holdings.get(id) ?? {};
  const isLeaving = holder && holder.keeper.error === undefined && (learning || holder !== assigned);
  const state =
    reason === undefined ? 'offloaded' : isLeaving ? 'leaving' : learning ? 'learning' : 'software';
  const [wanted, held] = [assigned, holder].map((station) => station?.keeper.options.name);
  return { name, state, assigned: wanted, switch: held, reason, packets, bytes };
}
