# Prometheus alert rules for maglev-lb. They expect a scrape job named "maglev", and compare the configs
# of balancers that have the same "cluster" label, or none.
groups:
  - name: maglev
    rules:
      - alert: MaglevUnreachable
        expr: up{job="maglev"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: MaglevNotForwarding
        expr: maglev_forwarding == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot forward packets. maglev status says why."

      - alert: MaglevVipWithoutBackends
        expr: maglev_vip_serving_backends == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The VIP {{ $labels.vip }} has no backend for new flows."

      - alert: MaglevBackendDown
        expr: maglev_backend_up == 0 unless ignoring (reason) maglev_backend_unreachable_info
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The backend {{ $labels.backend }} fails its checks."

      - alert: MaglevBackendUnreachable
        expr: maglev_backend_unreachable_info == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach the backend {{ $labels.backend }}: {{ $labels.reason }}."

      - alert: MaglevChecksSkipped
        expr: rate(maglev_health_checks_total{result="skipped"}[5m]) > 0
        for: 6m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot run some health checks, so it may miss a dead backend. Its log says why."

      - alert: MaglevGenerationFailing
        expr: maglev_generation_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot apply changes of health or drains. maglev status says why."

      - alert: MaglevBgpSessionDown
        expr: maglev_bgp_session_state{state="established"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The BGP session with {{ $labels.peer }} is down."

      - alert: MaglevConfigsDisagree
        expr: count by (job, cluster, shard) (count by (job, cluster, shard, fingerprint) (maglev_config_info)) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Balancers serve {{ $value }} different configs, so a flow that moves between them may break."

      - alert: MaglevConfigRefused
        expr: maglev_config_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its last config. Its log says why."

      - alert: MaglevEtcdUnreachable
        expr: maglev_etcd_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach etcd, and serves its last good config."

      # Packets that are malformed, or for no VIP, are not the balancer's fault and are left out.
      - alert: MaglevDroppingPackets
        expr: |
          rate(maglev_packets_dropped_total{reason=~"no-backend|no-next-hop|no-headroom|tx-full|plugin-error"}[5m])
            > ignoring (reason) group_left 0.001 * sum without (thread) (rate(maglev_packets_received_total[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 0.1% of packets are dropped as {{ $labels.reason }}."

      # Fragments are few among all packets, so this counts them alone. The reason "fragment" means that the
      # VIP lacks the key "fragments". One that overlaps is the sender's fault.
      - alert: MaglevLosingFragments
        expr: rate(maglev_packets_dropped_total{reason=~"fragment(-.+)?", reason!="fragment-overlap"}[5m]) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps dropping fragments as {{ $labels.reason }}, so large datagrams are lost."

      - alert: MaglevFragmentPeerDown
        expr: max without (thread) (maglev_fragments_peers_down) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes {{ $value }} of its fragment peers for down. Its log names them."

      - alert: MaglevMissingPackets
        expr: |
          rate(maglev_port_missed_packets_total[5m]) + rate(maglev_port_errors_total[5m])
            > 0.001 * sum without (thread) (rate(maglev_packets_received_total[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The port of {{ $labels.instance }} loses over 0.1% of packets."

      - alert: MaglevThreadBusy
        expr: rate(maglev_thread_busy_seconds_total[5m]) > 0.95
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "Packet thread {{ $labels.thread }} is never idle."

      - alert: MaglevFlowTableFull
        expr: rate(maglev_conntrack_untracked_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "New flows find no room in the table, so a change of backends may break them."
