# promtool test rules alerts.test.yml: each alert is quiet at first, and fires on its fault.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="mb2u"}', values: 1 1 0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uDown }
      - eval_time: 10m
        alertname: Mb2uDown
        exp_alerts:
          - exp_labels: { job: mb2u, severity: critical }
            exp_annotations:
              summary: Prometheus cannot reach the sidecar.
  - interval: 1m
    input_series:
      - { series: 'mb2u_bearer_reachable{bearer="b"}', values: 1 1 0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uBmscUnreachable }
      - eval_time: 10m
        alertname: Mb2uBmscUnreachable
        exp_alerts:
          - exp_labels: { bearer: b, severity: critical }
            exp_annotations:
              summary: Sending to the BM-SC fails, and the bearer is silent.
  - interval: 1m
    input_series:
      - { series: 'mb2u_bearer_refused_total{reason="key_exhausted"}', values: 0 0 1+1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uKeyExhausted }
      - eval_time: 10m
        alertname: Mb2uKeyExhausted
        exp_alerts:
          - exp_labels: { reason: key_exhausted, severity: critical }
            exp_annotations:
              summary: Sending under a key has stopped. Replace the key, or free the state disk.
  - interval: 1m
    input_series:
      - { series: 'mb2u_kernel_dropped_total{job="mb2u"}', values: 0 0 1+1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uOverloaded }
      - eval_time: 10m
        alertname: Mb2uOverloaded
        exp_alerts:
          - exp_labels: { job: mb2u, severity: critical }
            exp_annotations:
              summary: Packets are lost in a queue or in sending.
  - interval: 1m
    input_series:
      - { series: 'mb2u_unicast_shed_total{job="mb2u"}', values: 0 0 4000+4000x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uShedding }
      - eval_time: 10m
        alertname: Mb2uShedding
        exp_alerts:
          - exp_labels: { job: mb2u, severity: critical }
            exp_annotations:
              summary: A worker cannot keep up, and sheds the calls with the lowest priority. Restore the bearers or add workers.
  - interval: 1m
    input_series:
      - { series: 'mb2u_packets_dropped_total{reason="authentication"}', values: 0 0 600+600x10 }
      - { series: 'mb2u_packets_dropped_total{reason="duplicate"}', values: 0+600x12 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uInputRefused }
      - eval_time: 10m
        alertname: Mb2uInputRefused
        exp_alerts:
          - exp_labels: { reason: authentication, severity: warning }
            exp_annotations:
              summary: Packets keep being refused. Check keys, senders, MTU and rates.
  - interval: 1m
    input_series:
      - { series: 'mb2u_conversations_waiting{job="mb2u"}', values: 0 0 2x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uNoRoom }
      - eval_time: 10m
        alertname: Mb2uNoRoom
        exp_alerts:
          - exp_labels: { job: mb2u, severity: warning }
            exp_annotations:
              summary: Groups stay on unicast for want of room. Add a bearer.
  - interval: 1m
    input_series:
      - { series: 'mb2u_bearer_admitted_bytes_per_second{bearer="b"}', values: 50 50 95x10 }
      - { series: 'mb2u_bearer_budget_bytes_per_second{bearer="b"}', values: 100x12 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uBearerNearlyFull }
      - eval_time: 10m
        alertname: Mb2uBearerNearlyFull
        exp_alerts:
          - exp_labels: { bearer: b, severity: warning }
            exp_annotations:
              summary: Over 90% of the bearer's budget is promised.
  - interval: 1m
    input_series:
      - { series: 'mb2u_bearer_media_without_cid_total{bearer="b"}', values: 0 0 1+1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uOutOfCids }
      - eval_time: 10m
        alertname: Mb2uOutOfCids
        exp_alerts:
          - exp_labels: { bearer: b, severity: warning }
            exp_annotations:
              summary: Media goes uncompressed. Raise max_cid, and announce it.
  - interval: 1m
    input_series:
      - { series: 'mb2u_latency_seconds_bucket{job="mb2u",le="0.025"}', values: 0+100x12 }
      - { series: 'mb2u_latency_seconds_bucket{job="mb2u",le="0.1"}', values: 0 100 300+200x10 }
      - { series: 'mb2u_latency_seconds_bucket{job="mb2u",le="+Inf"}', values: 0 100 300+200x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uSlow }
      - eval_time: 10m
        alertname: Mb2uSlow
        exp_alerts:
          - exp_labels: { job: mb2u, severity: warning }
            exp_annotations:
              summary: One packet in a hundred spends over 25 ms in the sidecar.
  - interval: 1m
    input_series:
      - { series: 'mb2u_objects_set_aside{job="mb2u"}', values: 0 0 1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uObjectsSetAside }
      - eval_time: 10m
        alertname: Mb2uObjectsSetAside
        exp_alerts:
          - exp_labels: { job: mb2u, severity: warning }
            exp_annotations:
              summary: An object cannot be had, and is set aside. See mb2u ctl status.
  - interval: 1m
    input_series:
      - { series: 'mb2u_key_spent_ratio{job="mb2u"}', values: 0.5 0.7 0.8x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uKeyRunningOut }
      - eval_time: 10m
        alertname: Mb2uKeyRunningOut
        exp_alerts:
          - exp_labels: { job: mb2u, severity: warning }
            exp_annotations:
              summary: A key has spent three quarters of its life. See mb2u ctl status, and replace it.
  - interval: 1m
    input_series:
      - { series: 'mb2u_bearer_control_index_ratio{bearer="b"}', values: 0.5 0.8 0.95x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uControlIndexNearWrap }
      - eval_time: 10m
        alertname: Mb2uControlIndexNearWrap
        exp_alerts:
          - exp_labels: { bearer: b, severity: warning }
            exp_annotations:
              summary: The Maps' SRTCP index will wrap. Announce a new general_purpose_ssrc.
  - interval: 1m
    input_series:
      - { series: 'mb2u_reload_refused{job="mb2u"}', values: 0 0 1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uReloadRefused }
      - eval_time: 10m
        alertname: Mb2uReloadRefused
        exp_alerts:
          - exp_labels: { job: mb2u, severity: warning }
            exp_annotations:
              summary: The file was refused, and the old configuration is in force. See mb2u ctl status.
  - interval: 1m
    input_series:
      - { series: 'mb2u_xdp_refused{job="mb2u"}', values: 0 0 1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uNoXdp }
      - eval_time: 10m
        alertname: Mb2uNoXdp
        exp_alerts:
          - exp_labels: { job: mb2u, severity: warning }
            exp_annotations:
              summary: xdp_interface is not attached, so a core carries fewer calls. See mb2u ctl status.
  - interval: 1m
    input_series:
      - { series: 'mb2u_bearer_active{bearer="x"}', values: 1 1 0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uBearerNotActive }
      - eval_time: 10m
        alertname: Mb2uBearerNotActive
        exp_alerts:
          - exp_labels: { bearer: x, severity: critical }
            exp_annotations:
              summary: The BM-SC has not activated the bearer. See mb2u ctl status.
  - interval: 1m
    input_series:
      - { series: 'mb2u_bearer_mb2c_problem{bearer="x"}', values: 0 0 1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uBearerRequestRefused }
      - eval_time: 10m
        alertname: Mb2uBearerRequestRefused
        exp_alerts:
          - exp_labels: { bearer: x, severity: warning }
            exp_annotations:
              summary: The BM-SC keeps refusing a request for the bearer. See mb2u ctl status.
  - interval: 1m
    input_series:
      - { series: 'mb2u_mb2c_connected{mb2c="x"}', values: 1 1 0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uMb2cDown }
      - eval_time: 10m
        alertname: Mb2uMb2cDown
        exp_alerts:
          - exp_labels: { mb2c: x, severity: warning }
            exp_annotations:
              summary: MB2-C is not connected. Bearers end when their TMGIs expire.
  - interval: 1m
    input_series:
      - { series: 'mb2u_cluster_active{name="n", instance="a"}', values: 1 1 0x10 }
      - { series: 'mb2u_cluster_active{name="n", instance="b"}', values: 0x12 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uNoActive }
      - eval_time: 10m
        alertname: Mb2uNoActive
        exp_alerts:
          - exp_labels: { name: n, severity: critical }
            exp_annotations:
              summary: No instance of the cluster is active, so nothing is broadcast.
  - interval: 1m
    input_series:
      - { series: 'mb2u_cluster_active{name="n"}', values: 1x12 }
      - { series: 'mb2u_cluster_standbys{name="n"}', values: 1 1 0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uNoStandby }
      - eval_time: 10m
        alertname: Mb2uNoStandby
        exp_alerts:
          - exp_labels: { name: n, severity: warning }
            exp_annotations:
              summary: The active instance has no standby to fail over to.
  - interval: 1m
    input_series:
      - { series: 'mb2u_cluster_active{name="n", instance="a"}', values: 1x12 }
      - { series: 'mb2u_cluster_active{name="n", instance="b"}', values: 0 0 1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uTwoActives }
      - eval_time: 10m
        alertname: Mb2uTwoActives
        exp_alerts:
          - exp_labels: { name: n, severity: critical }
            exp_annotations:
              summary: Two instances send on the same bearers. Stop the one that has lost etcd.
  - interval: 1m
    input_series:
      - { series: 'mb2u_cluster_etcd_reachable{name="n"}', values: 1 1 0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uEtcdLost }
      - eval_time: 10m
        alertname: Mb2uEtcdLost
        exp_alerts:
          - exp_labels: { name: n, severity: critical }
            exp_annotations:
              summary: etcd does not answer. Changes are refused, nothing fails over, and reserves run down.
