// The balancer's own metrics. docs/reference/metrics.md lists them, with those of the plugins.
import type { Controller, Plan } from '../../core/control/api.ts';
import type { MetricFamily } from '../../core/parts/readings.ts';
import { version } from '../../platform/package-root.ts';
import { configLoader, portStatus } from '../services.ts';
import { faults, info, of, over } from './family.ts';
import type { Inventory } from './inventory.ts';

const IS_UP = { up: true, down: false, pending: undefined };

function processFamilies(): MetricFamily[] {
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

async function configFamilies(controller: Controller, plan: Plan): Promise<MetricFamily[]> {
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

function portFamilies(controller: Controller): MetricFamily[] {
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

async function trafficFamilies(
  controller: Controller,
  plan: Plan,
  inventory: Inventory,
): Promise<MetricFamily[]> {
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
      ['gauge', 'maglev_vip_serving_backends', 'Those that take new flows', inventory.servingCount],
    ),
    ...over(
      await inventory.backends(),
      ({ name, address }) => ({ backend: name, address: address.text }),
      [
        'counter',
        'maglev_backend_packets',
        'Packets sent to a backend, for all VIPs',
        (backend) => inventory.trafficTo(backend).packets,
      ],
      [
        'counter',
        'maglev_backend_bytes',
        'Their IP bytes, without the tunnel',
        (backend) => inventory.trafficTo(backend).bytes,
      ],
      [
        'gauge',
        'maglev_backend_up',
        '1 if a checked backend passes every check, and 0 if it fails one or cannot be reached',
        (backend) =>
          inventory.whyUnreachable(backend.owner, backend)
            ? false
            : IS_UP[inventory.findingOn(backend)?.health ?? 'pending'],
      ],
    ),
  ];
}

async function faultFamilies(
  controller: Controller,
  plan: Plan,
  inventory: Inventory,
): Promise<MetricFamily[]> {
  const { trouble } = controller;
  const vips = plan.vips.flatMap((vip) => {
    const { state, reason = vip.warning } = inventory.standingOf(vip);
    return reason === undefined ? [] : { vip: vip.config.name, state, reason };
  });
  const backends = (await inventory.backends()).flatMap((backend) => {
    const reason = inventory.whyUnreachable(backend.owner, backend);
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

export async function ownFamilies(
  controller: Controller,
  plan: Plan,
  inventory: Inventory,
): Promise<MetricFamily[]> {
  return [
    ...processFamilies(),
    ...portFamilies(controller),
    ...(await configFamilies(controller, plan)),
    ...(await trafficFamilies(controller, plan, inventory)),
    ...(await faultFamilies(controller, plan, inventory)),
  ];
}
