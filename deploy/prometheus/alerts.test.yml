# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="core", instance="bad"}', values: 1 0x5}
      - {series: 'dgproxy_build_info{job="core", instance="bad"}', values: 1 stale}
      - {series: 'up{job="core", instance="good"}', values: 1x5}
      - {series: 'dgproxy_build_info{job="core", instance="good"}', values: 1x5}
      - {series: 'up{job="core", instance="other"}', values: 0x5}
    alert_rule_test:
      - alertname: DgproxyDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: core}
            exp_annotations:
              summary: The proxy cannot be scraped.

  - interval: 1m
    input_series:
      - {series: 'up{job="dgproxy", instance="bad"}', values: 1 0x5}
      - {series: 'up{job="dgproxy", instance="good"}', values: 1x5}
      - {series: 'up{job="other", instance="other"}', values: 0x5}
    alert_rule_test:
      - {alertname: DgproxyDown, eval_time: 1m, exp_alerts: []}
      - alertname: DgproxyDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: dgproxy}
            exp_annotations:
              summary: The proxy cannot be scraped.

  - interval: 1m
    input_series:
      - {series: 'up{job="other", instance="other"}', values: 1x5}
    alert_rule_test:
      - alertname: DgproxyDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: dgproxy}
            exp_annotations:
              summary: The proxy cannot be scraped.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_ready{instance="bad"}', values: 0x5}
      - {series: 'dgproxy_phase{instance="bad", phase="standby"}', values: 0x5}
      - {series: 'dgproxy_ready{instance="standby"}', values: 0x5}
      - {series: 'dgproxy_phase{instance="standby", phase="standby"}', values: 1x5}
      - {series: 'dgproxy_ready{instance="good"}', values: 1x5}
    alert_rule_test:
      - {alertname: DgproxyNotReady, eval_time: 0m, exp_alerts: []}
      - alertname: DgproxyNotReady
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: The proxy takes no new sessions. /readyz says why.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_phase{instance="active", phase="serving"}', values: 1 1 1 0x5}
      - {series: 'dgproxy_phase{instance="standby", phase="serving"}', values: 0x8}
    alert_rule_test:
      - {alertname: DgproxyNoneServing, eval_time: 2m, exp_alerts: []}
      - alertname: DgproxyNoneServing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, phase: serving}
            exp_annotations:
              summary: No instance serves, and no standby has taken over.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_peer_up{instance="bad", peer="pcrf1"}', values: 0x5}
      - {series: 'dgproxy_peer_state{instance="bad", peer="pcrf1", state="closed"}', values: 1x5}
      - {series: 'dgproxy_peer_up{instance="good", peer="pcrf1"}', values: 1x5}
      - {series: 'dgproxy_peer_up{instance="good", peer="pcrf2"}', values: 0x5}
      - {series: 'dgproxy_peer_state{instance="good", peer="pcrf2", state="disabled"}', values: 1x5}
    alert_rule_test:
      - {alertname: DgproxyPeerDown, eval_time: 1m, exp_alerts: []}
      - alertname: DgproxyPeerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, peer: pcrf1}
            exp_annotations:
              summary: pcrf1 is down. `dgproxy peers` says why.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_peer_latency_seconds_bucket{instance="bad", peer="pcrf1", le="1.0"}', values: 0+90x30}
      - {series: 'dgproxy_peer_latency_seconds_bucket{instance="bad", peer="pcrf1", le="5.0"}', values: 0+100x30}
      - {series: 'dgproxy_peer_latency_seconds_bucket{instance="bad", peer="pcrf1", le="+Inf"}', values: 0+100x30}
      - {series: 'dgproxy_peer_latency_seconds_bucket{instance="good", peer="pcrf1", le="1.0"}', values: 0+999x30}
      - {series: 'dgproxy_peer_latency_seconds_bucket{instance="good", peer="pcrf1", le="5.0"}', values: 0+1000x30}
      - {series: 'dgproxy_peer_latency_seconds_bucket{instance="good", peer="pcrf1", le="+Inf"}', values: 0+1000x30}
    alert_rule_test:
      - {alertname: DgproxyPeerSlow, eval_time: 5m, exp_alerts: []}
      - alertname: DgproxyPeerSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, peer: pcrf1}
            exp_annotations:
              summary: pcrf1 takes over a second for one answer in a hundred.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_answers_total{instance="bad", direction="sent", result="2001"}', values: 0+98x15}
      - {series: 'dgproxy_answers_total{instance="bad", direction="sent", result="3002"}', values: 0+2x15}
      - {series: 'dgproxy_answers_total{instance="good", direction="sent", result="2001"}', values: 0+1000x15}
      - {series: 'dgproxy_answers_total{instance="good", direction="sent", result="3002"}', values: 0+2x15}
      - {series: 'dgproxy_answers_total{instance="good", direction="sent", result="5030"}', values: 0+100x15}
    alert_rule_test:
      - {alertname: DgproxyDeliveryFailing, eval_time: 3m, exp_alerts: []}
      - alertname: DgproxyDeliveryFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, direction: sent}
            exp_annotations:
              summary: Over 1% of requests get a protocol error, such as 3002 or 3004.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_store_failing{instance="bad"}', values: 1x5}
      - {series: 'dgproxy_store_failing{instance="good"}', values: 1 0x4}
    alert_rule_test:
      - {alertname: DgproxyStoreFailing, eval_time: 0m, exp_alerts: []}
      - alertname: DgproxyStoreFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: The store refuses writes. A restart now would lose the changes since.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_usage_log_failing{instance="bad"}', values: 0 1 0x5}
      - {series: 'dgproxy_drops_total{instance="bad", reason="usage_lost"}', values: 0 0 0 1x5}
      - {series: 'dgproxy_drops_total{instance="good", reason="shed"}', values: 0+1x8}
    alert_rule_test:
      - {alertname: DgproxyUsageAtRisk, eval_time: 0m, exp_alerts: []}
      - alertname: DgproxyUsageAtRisk
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: Rejected usage reports cannot be written to the usage log.
      - alertname: DgproxyUsageAtRisk
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, reason: usage_lost}
            exp_annotations:
              summary: Rejected usage reports cannot be written to the usage log.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_rejected_usage_reports_total{instance="bad"}', values: 0 0 1x30}
    alert_rule_test:
      - {alertname: DgproxyUsageRejected, eval_time: 1m, exp_alerts: []}
      - alertname: DgproxyUsageRejected
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: No server accepted some usage reports. Bill them from the usage log.
      - {alertname: DgproxyUsageRejected, eval_time: 20m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'dgproxy_owed_terminations{instance="bad"}', values: 500x20}
      - {series: 'dgproxy_owed_terminations{instance="good"}', values: 90000x3 5x17}
    alert_rule_test:
      - {alertname: DgproxyTerminationsOwed, eval_time: 10m, exp_alerts: []}
      - alertname: DgproxyTerminationsOwed
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: Servers are not confirming the end of sessions.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_group_commands_total{instance="bad", outcome="refused"}', values: 0 0 1x5}
      - {series: 'dgproxy_group_commands_total{instance="good", outcome="partly_failed"}', values: 0+1x7}
    alert_rule_test:
      - {alertname: DgproxyGroupCommandsFailing, eval_time: 1m, exp_alerts: []}
      - alertname: DgproxyGroupCommandsFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, outcome: refused}
            exp_annotations:
              summary: A group command failed or was refused. `dgproxy operations` says why.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_sessions{instance="bad"}', values: 850x30}
      - {series: 'dgproxy_opening_sessions{instance="bad"}', values: 10x30}
      - {series: 'dgproxy_owed_terminations{instance="bad"}', values: 10x10 50x20}
      - {series: 'dgproxy_owed_releases{instance="bad"}', values: 10x30}
      - {series: 'dgproxy_sessions_limit{instance="bad"}', values: 1000x30}
    alert_rule_test:
      - {alertname: DgproxySessionsNearLimit, eval_time: 10m, exp_alerts: []}
      - alertname: DgproxySessionsNearLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: Over 90% of limits.sessions is in use.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_event_loop_lag_seconds_bucket{instance="bad", le="0.1"}', values: 0+90x30}
      - {series: 'dgproxy_event_loop_lag_seconds_bucket{instance="bad", le="0.25"}', values: 0+100x30}
      - {series: 'dgproxy_event_loop_lag_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x30}
      - {series: 'dgproxy_event_loop_lag_seconds_bucket{instance="good", le="0.1"}', values: 0+999x30}
      - {series: 'dgproxy_event_loop_lag_seconds_bucket{instance="good", le="0.25"}', values: 0+1000x30}
      - {series: 'dgproxy_event_loop_lag_seconds_bucket{instance="good", le="+Inf"}', values: 0+1000x30}
    alert_rule_test:
      - {alertname: DgproxyOverloaded, eval_time: 5m, exp_alerts: []}
      - alertname: DgproxyOverloaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: Messages wait over 100 ms for the proxy itself.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_config_last_reload_successful{instance="bad"}', values: 0x10}
      - {series: 'dgproxy_config_last_reload_successful{instance="good"}', values: 0 0 1x8}
    alert_rule_test:
      - {alertname: DgproxyReloadFailed, eval_time: 4m, exp_alerts: []}
      - alertname: DgproxyReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: The last reload failed, and a restart with these files may fail too.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_certificate_expiry_timestamp_seconds{instance="bad", file="ca"}', values: 1209900x10}
    alert_rule_test:
      - {alertname: DgproxyCertificateExpiring, eval_time: 4m, exp_alerts: []}
      - alertname: DgproxyCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, file: ca}
            exp_annotations:
              summary: tls.ca expires within 14 days. Renew it and reload.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_drops_total{instance="bad", reason="internal_error"}', values: 0 0 1x5}
      - {series: 'dgproxy_drops_total{instance="good", reason="late_answer"}', values: 0+1x7}
    alert_rule_test:
      - {alertname: DgproxyInternalError, eval_time: 1m, exp_alerts: []}
      - alertname: DgproxyInternalError
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, reason: internal_error}
            exp_annotations:
              summary: The proxy met a fault of its own. The log has the traceback.

  - interval: 1m
    input_series:
      - {series: 'dgproxy_cluster_instances{instance="a", state="alive"}', values: 3 3 2x14}
      - {series: 'dgproxy_cluster_instances{instance="a", state="dead"}', values: 0 0 1x14}
      - {series: 'dgproxy_cluster_instances{instance="b", state="dead"}', values: 0 0 1x14}
      - {series: 'dgproxy_cluster_unreachable{instance="a"}', values: 0 0 1x14}
      - {series: 'dgproxy_cluster_unreachable{instance="b"}', values: 0x16}
      - {series: 'dgproxy_cluster_policy_differs{instance="a"}', values: 0 0 1x14}
      - {series: 'dgproxy_cluster_policy_differs{instance="b"}', values: 0 0 1x14}
    alert_rule_test:
      - {alertname: DgproxyInstanceMissing, eval_time: 2m, exp_alerts: []}
      - alertname: DgproxyInstanceMissing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, state: dead}
            exp_annotations:
              summary: An instance of the cluster is dead. Group commands fail for its sessions.
      - {alertname: DgproxyClusterUnreachable, eval_time: 2m, exp_alerts: []}
      - alertname: DgproxyClusterUnreachable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: An instance cannot reach the others through Redis.
      - {alertname: DgproxyPolicyDiffers, eval_time: 10m, exp_alerts: []}
      - alertname: DgproxyPolicyDiffers
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The instances of the cluster have different policies. `dgproxy status` shows which.
