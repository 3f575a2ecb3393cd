// Decides which backends serve: those that the `plan` taps leave in, and that a packet can reach.

import type { Member } from '../../core/config/model.ts';
import { type Draft, PACE_MASK } from '../../core/control/draft.ts';
import { includes, type PoolInPlan, VipInPlan } from '../../core/control/planned.ts';
import type { Survey } from '../../core/control/reachability.ts';
import type { Address } from '../../platform/address.ts';
import { UserError } from '../../platform/errors.ts';
import type { Log } from '../../platform/log.ts';
import { show } from '../../platform/wording.ts';
import { addsNothing, byName, MemberReader, sameMembers } from './added-members.ts';

type Members = readonly Member[];

/** Of one kind in one generation. A lost gateway can cut off 100,000 backends at once. */
const MOST_LINES = 10;

/** Runs `make` once for each distinct list of keys, so that VIPs that shared a list still share one. */
function once<Value>(): (keys: readonly unknown[], make: () => Value) => Value {
  type Node = Map<unknown, Node> & { value?: Value };
  const root: Node = new Map();
  return (keys, make) => {
    const node = keys.reduce<Node>(
      (at, key) => at.get(key) ?? (at.set(key, new Map()).get(key) as Node),
      root,
    );
    node.value ??= make();
    return node.value;
  };
}

function withAdded(backends: Members, members: Members, earlier: Members | undefined): Members {
  const added = members.filter(({ address }) => !includes(backends, address));
  if (added.length === 0) return backends;
  const all = [...backends, ...added].sort(byName);
  return earlier && sameMembers(all, earlier) ? earlier : all;
}

/** A list that a tap has pushed onto may be the config's own, which must stay as it was. */
function undoPushes(owners: readonly PoolInPlan[], lengths: ReadonlyMap<Members, number>): void {
  const copies = new Map<Members, Members>();
  for (const [list, length] of lengths) {
    if (list.length > length)
      copies.set(list, [...list.slice(0, length), ...(list as Member[]).splice(length)]);
  }
  if (copies.size > 0) for (const owner of owners) owner.members = copies.get(owner.members) ?? owner.members;
}

/** Runs a `plan` tap, and validates the lists that it assigns. */
export async function withMembersChecked(draft: Draft, plugin: string, tap: () => unknown): Promise<void> {
  const lengths = new Map(draft.owners().map(({ members }) => [members, members.length]));
  await tap();
  const owners = draft.owners();
  undoPushes(owners, lengths);
  const read = once<Promise<Members>>();
  const merge = once<Members>();
  const isPlain = once<boolean>();
  let reader: MemberReader | undefined;
  for (const owner of owners) {
    const { members: given, accepted, backends, poolNames } = owner;
    if (given === accepted) continue;
    if (!Array.isArray(given)) throw new UserError('it set members to something other than an array');
    if (isPlain([accepted, given], () => addsNothing(accepted, given))) {
      owner.accept(plugin, given, backends);
    } else {
      // An unchanged list keeps its identity, by which other plugins remember their work.
      const earlier = draft.earlierOf(owner);
      const members = await read([accepted, given, poolNames.toSorted().join('\0')], async () => {
        reader ??= new MemberReader(draft.config, (text) =>
          draft.warnings.add(`plugin "${plugin}": ${text}`),
        );
        const list = await reader.read(accepted, given, poolNames, () => draft.pace());
        const last = earlier?.changeBy(plugin);
        return last && sameMembers(list, last) ? last : list;
      });
      const all = merge([backends, members], () => withAdded(backends, members, earlier?.backends));
      owner.accept(plugin, members, all);
    }
    await draft.pace();
  }
}

/** Every address that the draft may send to, also those that are down now, so that they are ready. */
async function destinationsOf(draft: Draft): Promise<Address[]> {
  const addresses = new Map<string, Address>();
  let steps = 0;
  for (const backends of new Set(draft.owners().map((owner) => owner.backends))) {
    for (const { address } of backends) {
      addresses.set(address.text, address);
      if ((++steps & PACE_MASK) === 0) await draft.pace();
    }
  }
  for (const { address } of draft.destinations.values()) addresses.set(address.text, address);
  return [...addresses.values()];
}

function surveyFor({ config, sources, resources: { link } }: Draft): Survey {
  return {
    now: performance.now(),
    isLinkUp: link.up ?? true,
    obstacleTo(address, onLink) {
      const { family } = address;
      const obstacle = link.obstacleTo?.(address, onLink ? 'link' : config.nextHopMac ? 'mac' : 'routes');
      if (obstacle || onLink || sources.some((source) => source.family === family)) return obstacle;
      return { kind: 'route', reason: `the port has no IPv${family} address for a tunnel to come from` };
    },
  };
}

/** Has the link find the way to each backend, and leaves out those that have none. */
export async function leaveOutUnreachable(draft: Draft): Promise<void> {
  const { reachability, resources } = draft;
  const destinations = await destinationsOf(draft);
  await resources.link.prepare(draft.config, destinations);
  for (const vip of draft.vips) vip.warning = resources.link.warningFor?.(vip.config);

  const survey = surveyFor(draft);
  const direct = new Set(draft.vips.flatMap(({ onLink, backends }) => (onLink ? [backends] : [])));
  const lists = [destinations, ...[...direct].map((backends) => backends.map(({ address }) => address))];
  let steps = 0;
  for (const list of lists) {
    for (const address of list) {
      reachability.examine(address, list !== destinations, survey, draft.earlier?.reachability);
      if ((++steps & PACE_MASK) === 0) await draft.pace();
    }
  }
  if (reachability.isAllClear) return;

  const filter = once<{ members: Members; isAwaited: boolean }>();
  const isCutOff = once<boolean>();
  for (const owner of draft.owners()) {
    const { members, backends, onLink } = owner;
    const isLost = ({ address }: Member): unknown => reachability.whyUnreachable(address, onLink);
    const isNew = ({ address }: Member): boolean =>
      reachability.obstacleTo(address, onLink)?.wasReached === false;
    const left = filter([members, onLink], () => {
      // One that is out keeps its id, so that its idle flows find it again.
      for (const { address } of members.filter(isLost)) draft.backendId(address);
      const kept = members.some(isLost) ? members.filter((member) => !isLost(member)) : members;
      return { members: kept, isAwaited: kept.length > 0 && kept.every(isNew) };
    });
    owner.members = left.members;
    owner.isCutOff = isCutOff([backends, onLink], () => backends.length > 0 && backends.every(isLost));
    if (owner instanceof VipInPlan) owner.pending ||= left.isAwaited;
    await draft.pace();
  }
}

/**
 * Set if no VIP has a way out, for a cause that lies with this balancer. Backends that are themselves silent
 * are a dead pool, and no such cause.
 */
export function isolationOf({
  vips,
  reachability,
}: Draft): { reason: string; hasLasted: boolean } | undefined {
  if (reachability.isAllClear || vips.some(({ fallback }) => fallback)) return undefined;
  const seen = [new Set<Members>(), new Set<Members>()];
  let reason: string | undefined;
  let hasLasted = true;
  for (const { backends, onLink } of vips) {
    if (seen[Number(onLink)].has(backends)) continue;
    seen[Number(onLink)].add(backends);
    for (const { address } of backends) {
      const obstacle = reachability.obstacleTo(address, onLink);
      if (!obstacle) return undefined;
      hasLasted &&= obstacle.hasLasted;
      if (obstacle.kind !== 'backend')
        reason ??= `no backend can be reached (${address.text}: ${obstacle.reason})`;
    }
  }
  return reason === undefined ? undefined : { reason, hasLasted };
}

/** Logs what is new in the generation that has begun to serve. */
export function logChanges(draft: Draft, before: Draft | undefined, log: Log): void {
  const some = <Item>(items: readonly Item[], level: 'warn' | 'info', write: (item: Item) => void): void => {
    items.slice(0, MOST_LINES).forEach(write);
    if (items.length > MOST_LINES) log[level](`and ${items.length - MOST_LINES} more like those`);
  };
  for (const { config, warning } of draft.vips)
    if (warning) draft.warnings.add(`VIP ${show(config.name)}: ${warning}`);
  const warnings = [...draft.warnings].filter((warning) => !before?.warnings.has(warning));
  some(warnings, 'warn', (warning) => log.warn(warning));
  const { lost, regained } = draft.reachability.changesSince(before?.reachability);
  some(lost, 'warn', ({ address, reason }) =>
    log.warn(`backend cannot be reached: ${reason}`, { backend: address.text }),
  );
  some(regained, 'info', ({ address }) =>
    log.info('backend can be reached again', { backend: address.text }),
  );
}
