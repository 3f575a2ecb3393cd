// Explains a flow from what the controller knows. No packet is made, so no plugin can answer or count one.
import { type Address, addressWords, type Build, type Controller, type PlannedVip } from 'maglev-lb';
import { type AdminRoute, HttpError, openApiParametersOf } from '../admin/index.ts';
import { flowTables, type TrackedFlow } from '../conntrack/index.ts';
import { type VipMatcher, vipMatcherOf } from '../vip-match/index.ts';
import { type Explanation, explanationOf, type Hashed, hashOf } from './explanation.ts';
import { type FiveTuple, fiveTupleSchema, PROTOCOL_NUMBERS } from './flow.ts';
import type { GenerationNames, Journey, Tap } from './journey.ts';
import { slotHashOf } from './slot-hash.ts';

const TAPS = {
  match: { plugin: 'vip-match', hook: 'classify', name: 'vip-match' },
  admit: { plugin: 'core', hook: 'classify', name: 'admit' },
  tracked: { plugin: 'conntrack', hook: 'select', name: 'conntrack-lookup' },
  hash: { plugin: 'maglev', hook: 'select', name: 'maglev' },
  fallback: { plugin: 'tunnels', hook: 'select', name: 'tunnels-fallback' },
  wrap: { plugin: 'core', hook: 'encap', name: 'gre' },
} satisfies Record<string, Tap>;

/** Plugins whose choice is worked out here, or that make none for a whole packet of a flow. */
const UNDERSTOOD = new Set(
  'core vip-match conntrack maglev fragments tunnels icmp steering health tracer'.split(' '),
);
const DECIDING_HOOKS = new Set(['rx', 'classify', 'select', 'encap']);
/** The table is filled again in one go, and a larger one would hold the controller up. */
const LARGEST_TABLE = 2 ** 20;

function otherPlugins(controller: Controller): string[] {
  const found = new Set<string>();
  for (let n = 1, tap = controller.tapOf(0, n); tap; tap = controller.tapOf(0, ++n)) {
    if (DECIDING_HOOKS.has(tap.hook) && !UNDERSTOOD.has(tap.plugin)) found.add(tap.plugin);
  }
  return [...found];
}

function dropped(controller: Controller, reason: string, endedBy: Tap): Journey {
  const help = controller.counters().find(({ kind, name }) => kind === 'drop' && name === reason)?.help ?? '';
  return { outcome: 'dropped', endedBy, drop: { reason, help } };
}

function has({ members }: Pick<PlannedVip, 'members'>, address: Address): boolean {
  return members.some((member) => member.address.text === address.text);
}

class LiveExplainer {
  private readonly notes: string[] = [];

  constructor(
    private readonly controller: Controller,
    private readonly names: GenerationNames,
    private readonly build: Build,
    private readonly flow: FiveTuple,
  ) {}

  explain(showsFlows: boolean): Explanation {
    const { controller, names, build, flow, notes } = this;
    if (controller.live && !controller.forwarding)
      notes.push(`This balancer is not forwarding now: ${controller.trouble}`);
    const others = otherPlugins(controller);
    if (others.length > 0)
      notes.push(
        `These plugins were not asked, and may decide otherwise: ${others.join(', ')}. Use maglev trace`,
      );

    const protocol = PROTOCOL_NUMBERS[flow.protocol];
    const matcher = vipMatcherOf(build);
    const id = matcher?.vipOf(flow.to.family, addressWords(flow.to), 0, protocol, flow.port);
    const vip = id === undefined ? undefined : names.vip(id);
    if (!vip) return explanationOf(flow, undefined, { ...this.unmatched(matcher), notes });

    const { from: source, to: destination, sourcePort, port: destinationPort } = flow;
    const tables = controller.find(flowTables);
    if (tables && !showsFlows)
      notes.push('A tracked flow stays on its own backend. Give the token to see it');
    const entry = showsFlows
      ? tables?.find({ source, destination, sourcePort, destinationPort, protocol })
      : undefined;
    const hash = this.hash(vip);
    const tracked = entry && {
      backend: entry.backend && names.backend(vip.config, entry.backend),
      state: entry.state,
      expiresInSeconds: entry.expiresIn,
      thread: entry.thread,
    };
    return explanationOf(flow, vip.config, {
      ...this.choose(vip, entry, hash),
      vip: vip.config.name,
      matchedBy: TAPS.match,
      hash,
      tracked: tables && showsFlows ? (tracked ?? null) : undefined,
      down: vip.backends
        .filter(({ address }) => vip.whyOut(address) !== undefined)
        .map(({ name, address }) => ({ name, address: address.text })),
      notes,
    });
  }

  private unmatched(matcher: VipMatcher | undefined): Journey {
    const { to } = this.flow;
    if (!matcher) return dropped(this.controller, 'no-backend', TAPS.wrap);
    if (matcher.hasAddress(to.family, addressWords(to), 0))
      return dropped(this.controller, 'no-service', TAPS.admit);
    const { port } = this.build.config;
    const hasKernel =
      port !== undefined && (port.kind === 'interface' || ('tap' in port && port.tap !== undefined));
    return hasKernel
      ? { outcome: 'passed', endedBy: TAPS.match }
      : dropped(this.controller, 'no-vip', TAPS.match);
  }

  private hash(vip: PlannedVip): Hashed | undefined {
    const { plugins, hashSeed } = this.build.config;
    if (!plugins.some(({ definition }) => definition.name === 'maglev')) return undefined;
    if (Number(vip.config.pluginKeys.tableSize) > LARGEST_TABLE)
      throw new HttpError(422, "this VIP's table is too large to explain while it serves. Use maglev trace");
    return hashOf(this.flow, vip, hashSeed);
  }

  private choose(vip: PlannedVip, entry: TrackedFlow | undefined, hash: Hashed | undefined): Journey {
    const listed = (vip.config.pluginKeys.fallback ?? []) as readonly Address[];
    const to = (address: Address, chosenBy: Tap): Journey => ({
      outcome: listed.some(({ text }) => text === address.text) ? 'crossed' : 'forwarded',
      backend: this.names.backend(vip.config, address),
      chosenBy,
    });
    const kept = entry?.backend;
    if (kept && (has(vip, kept) || listed.some(({ text }) => text === kept.text)))
      return to(kept, TAPS.tracked);
    const chosenBy = slotHashOf(vip.config)?.tap ?? TAPS.hash;
    if (hash?.backend) return { outcome: 'forwarded', backend: hash.backend, chosenBy };
    const fallbacks = vip.pending ? [] : listed.filter(({ text }) => text !== this.flow.to.text);
    if (fallbacks.length === 0) return dropped(this.controller, 'no-backend', TAPS.wrap);
    if (fallbacks.length === 1) return to(fallbacks[0], TAPS.fallback);
    const address = fallbacks.map(({ text }) => text).join(' or ');
    return { outcome: 'crossed', backend: { name: address, address }, chosenBy: TAPS.fallback };
  }
}

export function explainRoute(controller: Controller, names: GenerationNames): AdminRoute {
  return {
    method: 'GET',
    path: '/api/explain',
    token: false,
    openapi: {
      summary: 'Which VIP and backend a flow gets now, and why',
      description: 'It sends no traffic. With the token, it also shows and follows the tracked flow.',
      parameters: openApiParametersOf(fiveTupleSchema),
      responses: {
        200: {
          description:
            '`summary` is the answer in one line, and `steps` has a label and a text for each step.',
          content: {
            'application/json': { schema: { type: 'object', required: ['outcome', 'summary', 'steps'] } },
          },
        },
      },
    },
    handle(request) {
      const flow = request.query(fiveTupleSchema);
      if (!names.build) throw new HttpError(503, 'the balancer is starting. Try again');
      return new LiveExplainer(controller, names, names.build, flow).explain(request.authorized);
    },
  };
}
