import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../testing/scratch.ts';

const rules = join(import.meta.dirname, '../../deploy/alerts.yml');
const folder = scratchFolder();
const [ONE, ZERO] = ['1x30', '0x30'];
const rising = (step) => `0+${step}x30`;
const received = {
  'maglev_packets_received_total{thread="0"}': rising(60_000),
  'maglev_packets_received_total{thread="1"}': rising(60_000),
};
const port = (missed) => ({
  ...received,
  maglev_port_missed_packets_total: rising(missed),
  maglev_port_errors_total: ZERO,
});
const gauge = (series) => [{ [series]: ZERO }, { [series]: ONE }];
const config = (instance, fingerprint, shard = '') => ({
  [`maglev_config_info{instance="${instance}",fingerprint="${fingerprint}",shard="${shard}"}`]: ONE,
});

/** For each alert, series that fire it and series that do not. */
const cases = {
  MaglevUnreachable: gauge('up{job="maglev"}'),
  MaglevNotForwarding: gauge('maglev_forwarding'),
  MaglevVipWithoutBackends: gauge('maglev_vip_serving_backends{vip="www"}'),
  MaglevBackendDown: gauge('maglev_backend_up{backend="a"}'),
  MaglevBackendUnreachable: [
    {
      'maglev_backend_up{backend="a"}': ZERO,
      'maglev_backend_unreachable_info{backend="a",reason="no route"}': ONE,
    },
    { 'maglev_backend_unreachable_info{backend="a",reason="no route"}': '1 stale' },
  ],
  MaglevChecksSkipped: [
    { 'maglev_health_checks_total{result="skipped"}': rising(1) },
    {
      'maglev_health_checks_total{result="skipped"}': '0x21 1x8',
      'maglev_health_checks_total{result="failed"}': rising(60),
    },
  ],
  MaglevGenerationFailing: gauge('maglev_generation_failing').reverse(),
  MaglevBgpSessionDown: [
    { 'maglev_bgp_session_state{state="established"}': ZERO },
    { 'maglev_bgp_session_state{state="established"}': ONE, 'maglev_bgp_session_state{state="idle"}': ZERO },
  ],
  MaglevConfigsDisagree: [
    { ...config('a', 'x'), ...config('b', 'y') },
    { ...config('a', 'x'), ...config('b', 'x'), ...config('c', 'y', 'canary') },
  ],
  MaglevConfigRefused: gauge('maglev_config_last_reload_successful'),
  MaglevEtcdUnreachable: gauge('maglev_etcd_connected'),
  MaglevDroppingPackets: [
    { ...received, 'maglev_packets_dropped_total{reason="no-backend"}': rising(150) },
    {
      ...received,
      'maglev_packets_dropped_total{reason="no-backend"}': rising(100),
      'maglev_packets_dropped_total{reason="no-service"}': rising(50_000),
    },
  ],
  MaglevLosingFragments: [
    { ...received, 'maglev_packets_dropped_total{reason="fragment"}': rising(2) },
    {
      ...received,
      'maglev_packets_dropped_total{reason="fragment-orphan"}': '0x19 9x10',
      'maglev_packets_dropped_total{reason="fragment-overlap"}': rising(100),
    },
  ],
  MaglevFragmentPeerDown: [
    { 'maglev_fragments_peers_down{thread="0"}': '1x30' },
    { 'maglev_fragments_peers_down{thread="0"}': '0x30' },
  ],
  MaglevMissingPackets: [port(150), port(100)],
  MaglevThreadBusy: [59, 50].map((step) => ({
    'maglev_thread_busy_seconds_total{thread="0"}': rising(step),
  })),
  MaglevFlowTableFull: [rising(1), '7x30'].map((values) => ({ maglev_conntrack_untracked_total: values })),
};

test('promtool finds that each alert fires on its fault, and that none fires without one', () => {
  expect(readFileSync(rules, 'utf8').match(/(?<=alert: )\w+/g)).toEqual(Object.keys(cases));
  const scenario = (name, series, firing) => ({
    name,
    interval: '1m',
    input_series: Object.entries(series).map(([series, values]) => ({ series, values })),
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: '25m',
        exp_samples: firing ? [{ labels: `{alertname="${name}"}`, value: 1 }] : [],
      },
    ],
  });
  const tests = Object.entries(cases).flatMap(([name, [bad, good]]) => [
    scenario(name, bad, true),
    scenario(name, good, false),
  ]);
  const file = join(folder, 'test.yml');
  writeFileSync(file, JSON.stringify({ rule_files: [rules], tests }));
  const { status, stdout, stderr } = spawnSync('promtool', ['test', 'rules', file], { encoding: 'utf8' });
  expect(status, stdout + stderr).toBe(0);
});
