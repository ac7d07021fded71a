groups:
  - name: dgproxy
    rules:
      - alert: DgproxyDown
        # A target is a proxy if its job is named so, or if it has had this metric within a day.
        expr: |
          up{job="dgproxy"} == 0
            or (up == 0 and on (job, instance) last_over_time(dgproxy_build_info[1d]))
            or (absent(up{job="dgproxy"}) and on () absent(dgproxy_build_info))
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The proxy cannot be scraped.

      - alert: DgproxyNotReady
        expr: dgproxy_ready == 0 unless ignoring (phase) dgproxy_phase{phase="standby"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The proxy takes no new sessions. /readyz says why.

      - alert: DgproxyNoneServing
        expr: max without (instance, pod) (dgproxy_phase{phase="serving"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No instance serves, and no standby has taken over.

      - alert: DgproxyInstanceMissing
        expr: max without (instance, pod) (dgproxy_cluster_instances{state!="alive"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "An instance of the cluster is {{ $labels.state }}. Group commands fail for its sessions."

      - alert: DgproxyClusterUnreachable
        expr: dgproxy_cluster_unreachable == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: An instance cannot reach the others through Redis.

      - alert: DgproxyPolicyDiffers
        expr: max without (instance, pod) (dgproxy_cluster_policy_differs) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The instances of the cluster have different policies. `dgproxy status` shows which.

      - alert: DgproxyPeerDown
        expr: dgproxy_peer_up == 0 unless ignoring (state) dgproxy_peer_state{state=~"disabled|removed"}
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} is down. `dgproxy peers` says why."

      - alert: DgproxyPeerSlow
        expr: histogram_quantile(0.99, rate(dgproxy_peer_latency_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} takes over a second for one answer in a hundred."

      - alert: DgproxyDeliveryFailing
        expr: |
          sum without (peer, side, application, command, result) (rate(dgproxy_answers_total{direction="sent", result=~"3..."}[5m]))
            / sum without (peer, side, application, command, result) (rate(dgproxy_answers_total{direction="sent"}[5m]))
            > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of requests get a protocol error, such as 3002 or 3004.

      - alert: DgproxyStoreFailing
        expr: dgproxy_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The store refuses writes. A restart now would lose the changes since.

      - alert: DgproxyUsageAtRisk
        expr: dgproxy_usage_log_failing == 1 or increase(dgproxy_drops_total{reason="usage_lost"}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Rejected usage reports cannot be written to the usage log.

      - alert: DgproxyUsageRejected
        expr: increase(dgproxy_rejected_usage_reports_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: No server accepted some usage reports. Bill them from the usage log.

      - alert: DgproxyTerminationsOwed
        expr: dgproxy_owed_terminations > 100
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Servers are not confirming the end of sessions.

      - alert: DgproxyGroupCommandsFailing
        expr: increase(dgproxy_group_commands_total{outcome=~"failed|refused"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A group command failed or was refused. `dgproxy operations` says why.

      - alert: DgproxySessionsNearLimit
        expr: |
          (dgproxy_sessions + dgproxy_opening_sessions + dgproxy_owed_terminations + dgproxy_owed_releases)
            / dgproxy_sessions_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 90% of limits.sessions is in use.

      - alert: DgproxyOverloaded
        expr: histogram_quantile(0.99, rate(dgproxy_event_loop_lag_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Messages wait over 100 ms for the proxy itself.

      - alert: DgproxyReloadFailed
        expr: dgproxy_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last reload failed, and a restart with these files may fail too.

      - alert: DgproxyCertificateExpiring
        expr: dgproxy_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "tls.{{ $labels.file }} expires within 14 days. Renew it and reload."

      - alert: DgproxyInternalError
        expr: increase(dgproxy_drops_total{reason="internal_error"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The proxy met a fault of its own. The log has the traceback.
