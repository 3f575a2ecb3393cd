// Every metric of the balancer. docs/reference/metrics.md lists them, and a test holds it to this file.
import { type Controller, configLoader, type Plan, portStatus, version } from 'maglev-lb';
import { bgpStatus } from '../../plugins/bgp/index.ts';
import { etcdStatus } from '../../plugins/etcd/index.ts';
import { healthStatus } from '../../plugins/health/index.ts';
import { tableBuilds } from '../../plugins/maglev/index.ts';
import { offloadStatus } from '../../plugins/offload/index.ts';
import { type Family, faults, info, type Labels, of, over } from './family.ts';
import { backendsIn, backendTraffic, servingCount, vipStanding, whyUnreachable } from './inventory.ts';

function processFamilies(): Family[] {
  const { user, system } = process.cpuUsage();
  return [
    ...info('maglev_build_info', 'The versions that run', { version, node: process.versions.node }),
    ...of(
      process,
      ['gauge', 'process_start_time_seconds', 'When the process began', () => performance.timeOrigin / 1000],
      [
        'counter',
        'process_cpu_seconds',
        'CPU time of all threads, polling included',
        () => (user + system) / 1e6,
      ],
      ['gauge', 'process_resident_memory_bytes', 'Memory in use', () => process.memoryUsage.rss()],
    ),
  ];
}

async function configFamilies(controller: Controller, plan: Plan): Promise<Family[]> {
  const loader = controller.find(configLoader);
  const own = of(
    plan,
    ['gauge', 'maglev_forwarding', '1 if the balancer can forward packets', () => controller.forwarding],
    ['gauge', 'maglev_generation', 'The number of the generation that serves', ({ number }) => number],
    [
      'gauge',
      'maglev_generation_failing',
      '1 while a new generation keeps failing, so that changes of health and drains wait',
      () => controller.failedRebuild !== undefined,
    ],
  );
  if (!loader) return own;
  const { status } = loader;
  return [
    ...own,
    ...info('maglev_config_info', 'The config that serves', {
      fingerprint: await loader.fingerprint(),
      shard: plan.config.shard ?? '',
    }),
    ...over(['accepted', 'refused'] as const, (result) => ({ result }), [
      'counter',
      'maglev_config_reloads',
      'Reloads and pushes',
      (result) => status[result],
    ]),
    ...of(status, [
      'gauge',
      'maglev_config_last_reload_successful',
      '0 if the last reload or push was refused',
      () => !status.lastWasRefused,
    ]),
  ];
}

function portFamilies(controller: Controller): Family[] {
  const port = controller.find(portStatus)?.read();
  return [
    ...of(
      port,
      [
        'counter',
        'maglev_port_missed_packets',
        'Frames lost because no thread took them in time',
        ({ missed }) => missed,
      ],
      [
        'counter',
        'maglev_port_errors',
        'Receive and transmit errors of a DPDK device',
        ({ errors }) => errors,
      ],
    ),
    ...over([...(port?.threads.entries() ?? [])], ([thread]) => ({ thread: `${thread}` }), [
      'counter',
      'maglev_thread_busy_seconds',
      'Time spent on packets, and not on polling or asleep',
      ([, { busySeconds }]) => busySeconds,
    ]),
  ];
}

async function trafficFamilies(controller: Controller, plan: Plan): Promise<Family[]> {
  const health = controller.find(healthStatus);
  return [
    ...over(
      plan.vips,
      ({ config }) => ({ vip: config.name }),
      [
        'counter',
        'maglev_vip_packets',
        "Packets sent to a VIP's backends",
        ({ id }) => controller.traffic('vip', id).packets,
      ],
      [
        'counter',
        'maglev_vip_bytes',
        'Their IP bytes, without the tunnel',
        ({ id }) => controller.traffic('vip', id).bytes,
      ],
      ['gauge', 'maglev_vip_backends', "A VIP's backends, serving or not", ({ backends }) => backends.length],
      ['gauge', 'maglev_vip_serving_backends', 'Those that take new flows', servingCount],
    ),
    ...over(
      await backendsIn(plan),
      ({ name, address }) => ({ backend: name, address: address.text }),
      [
        'counter',
        'maglev_backend_packets',
        'Packets sent to a backend, for all VIPs',
        (backend) => backendTraffic(controller, plan, backend).packets,
      ],
      [
        'counter',
        'maglev_backend_bytes',
        'Their IP bytes, without the tunnel',
        (backend) => backendTraffic(controller, plan, backend).bytes,
      ],
      [
        'gauge',
        'maglev_backend_up',
        '1 if a checked backend passes every check, and 0 if it fails one or cannot be reached',
        (backend) =>
          whyUnreachable(plan, backend.owner, backend) ? false : health?.backend(backend.address.text)?.up,
      ],
    ),
    ...over(Object.entries(health?.runs ?? {}), ([result]) => ({ result }), [
      'counter',
      'maglev_health_checks',
      'Health checks that have run',
      ([, count]) => count,
    ]),
    ...of(
      controller.find(tableBuilds),
      ['counter', 'maglev_table_builds', 'Lookup tables built', ({ builds }) => builds],
      [
        'counter',
        'maglev_table_build_seconds',
        'The time that they took',
        ({ buildSeconds }) => buildSeconds,
      ],
    ),
  ];
}

async function faultFamilies(controller: Controller, plan: Plan): Promise<Family[]> {
  const { trouble } = controller;
  const vips = plan.vips.flatMap((vip) => {
    const { state, reason = vip.warning } = vipStanding(controller, vip);
    return reason === undefined ? [] : { vip: vip.config.name, state, reason };
  });
  const backends = (await backendsIn(plan)).flatMap((backend) => {
    const reason = whyUnreachable(plan, backend.owner, backend);
    return reason === undefined ? [] : { backend: backend.name, address: backend.address.text, reason };
  });
  return [
    ...faults(
      'maglev_trouble_info',
      'Why the balancer does not forward',
      trouble ? [{ reason: trouble }] : [],
    ),
    ...faults(
      'maglev_vip_trouble_info',
      "Why a VIP is not serving, or its clients' packets may not arrive",
      vips,
    ),
    ...faults('maglev_backend_unreachable_info', 'Why no packet can reach a backend', backends),
  ];
}

const BGP_STATES = ['idle', 'connect', 'open-sent', 'open-confirm', 'established'];

function peerFamilies(controller: Controller): Family[] {
  const peers = controller.find(bgpStatus)?.peers() ?? [];
  const labels = ({ address, port }: (typeof peers)[number]): Labels => ({ peer: address, port: `${port}` });
  return [
    ...over(
      peers.flatMap((peer) => BGP_STATES.map((state) => ({ peer, state }))),
      ({ peer, state }) => ({ ...labels(peer), state }),
      [
        'gauge',
        'maglev_bgp_session_state',
        '1 for the state that a session is in',
        ({ peer, state }) => peer.state === state,
      ],
    ),
    ...over(
      peers,
      labels,
      ['counter', 'maglev_bgp_sessions', 'Times that the session has come up', ({ sessions }) => sessions],
      ['gauge', 'maglev_bgp_announced_routes', 'Routes that the peer has from us', ({ routes }) => routes],
      ['gauge', 'maglev_bfd_up', '1 if the BFD session is up', ({ bfd }) => bfd && bfd === 'up'],
    ),
    ...of(
      controller.find(etcdStatus)?.(),
      ['gauge', 'maglev_etcd_connected', '1 if etcd answers', ({ connected }) => connected],
      ['gauge', 'maglev_etcd_revision', "The key's revision that serves, or 0", ({ revision }) => revision],
    ),
  ];
}

function offloadFamilies(controller: Controller): Family[] {
  const { switches = [], vips = [] } = controller.find(offloadStatus)?.() ?? {};
  return [
    ...over(switches, ({ name }) => ({ switch: name }), [
      'gauge',
      'maglev_offload_switch_up',
      '1 if the switch answers',
      ({ state }) => state !== 'unreachable',
    ]),
    ...over(
      vips,
      ({ name }) => ({ vip: name }),
      [
        'gauge',
        'maglev_offload_vip_offloaded',
        '1 if a switch serves the VIP',
        ({ state }) => state === 'offloaded',
      ],
      [
        'counter',
        'maglev_offload_vip_packets',
        "The switch's count of the VIP's packets",
        ({ packets }) => packets,
      ],
      ['counter', 'maglev_offload_vip_bytes', "The switch's count of their bytes", ({ bytes }) => bytes],
    ),
  ];
}

function snakeCase(name: string): string {
  const words = name.replace(/([a-z\d])([A-Z])/g, '$1_$2').split(/[-_]+/);
  return words.filter(Boolean).join('_').toLowerCase();
}

/** What the packet threads declared. A name that is taken gets a number after it. */
function declaredFamilies(controller: Controller, others: readonly Family[]): Family[] {
  const readings = controller.counters();
  const drops = readings.filter(({ kind }) => kind === 'drop');
  const families = over(drops, ({ name }) => ({ reason: name }), [
    'counter',
    'maglev_packets_dropped',
    'Packets dropped',
    ({ values }) => values.reduce((a, b) => a + b),
  ]);
  const taken = new Set([...others, ...families].map(({ name }) => name));
  for (const { plugin, name: own, kind, help, values } of readings) {
    if (kind === 'drop') continue;
    const wanted = snakeCase(`maglev-${plugin === 'core' ? 'packets' : plugin}-${own}`).replace(
      /_total$/,
      '',
    );
    let name = wanted;
    for (let n = 2; taken.has(name); n++) name = `${wanted}_${n}`;
    taken.add(name);
    families.push(
      ...over([...values.keys()], (thread) => ({ thread: `${thread}` }), [
        kind,
        name,
        help || `The ${kind} "${own}" of the plugin "${plugin}"`,
        (thread) => values[thread],
      ]),
    );
  }
  return families;
}

/** Empty until the first generation serves. */
export async function familiesOf(controller: Controller): Promise<Family[]> {
  const plan = controller.generation;
  if (!plan) return [];
  const families = [
    ...processFamilies(),
    ...portFamilies(controller),
    ...(await configFamilies(controller, plan)),
    ...peerFamilies(controller),
    ...offloadFamilies(controller),
    ...(await trafficFamilies(controller, plan)),
    ...(await faultFamilies(controller, plan)),
  ];
  return [...declaredFamilies(controller, families), ...families];
}
