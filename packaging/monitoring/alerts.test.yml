# Run with `promtool test rules alerts.test.yml`. Each test checks that an alert fires only once its fault occurs.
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
              summary: >-
                Prometheus cannot scrape mb2u. Check that mb2u is running and that its metrics address is reachable.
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
              summary: >-
                mb2u cannot send to the BM-SC, so nothing is broadcast on this bearer. Check the BM-SC and the route to
                it.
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
              summary: >-
                mb2u drops packets because a key has no SRTP indexes left. Replace the key, or free space on the state
                disk.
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
              summary: >-
                mb2u is losing packets in a queue or when sending. Check its CPU load, and run mb2u ctl status for the
                counts.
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
              summary: >-
                An overloaded mb2u worker is dropping packets of the lowest-priority calls. Restore any failed bearers
                to reduce unicast, or add workers.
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
              summary: >-
                mb2u keeps refusing incoming packets. Depending on the reason label, check the keys, senders, MTU or bit
                rates.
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
              summary: Some groups stay on unicast because no bearer has capacity for them. Add a bearer.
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
              summary: >-
                Conversations have reserved over 90% of this bearer's guaranteed bit rate (GBR). Raise it, or add a
                bearer.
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
              summary: >-
                Media on this bearer is sent uncompressed because no ROHC CID is free. Raise max_cid, and announce the
                bearer again.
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
              summary: Over 1% of packets take more than 25 ms to pass through mb2u. Check its CPU load and batch_us.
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
              summary: >-
                mb2u cannot apply a configured object, and has set it aside to retry. Run mb2u ctl status for the cause.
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
              summary: >-
                A key has used 75% of its SRTP or SRTCP indexes. Run mb2u ctl status to find the key, and replace it.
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
              summary: >-
                The SRTCP index of this bearer's Map messages will soon wrap. Set and announce a new
                general_purpose_ssrc.
  - interval: 1m
    input_series:
      - { series: 'mb2u_history_failing{job="mb2u"}', values: 0 0 1x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uHistoryFailing }
      - eval_time: 10m
        alertname: Mb2uHistoryFailing
        exp_alerts:
          - exp_labels: { job: mb2u, severity: warning }
            exp_annotations:
              summary: mb2u cannot write its history of talk bursts. Calls continue. Run mb2u ctl status for the cause.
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
              summary: >-
                mb2u refused to reload its configuration file, and still uses the old configuration. Run mb2u ctl status
                for the cause.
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
              summary: >-
                AF_XDP is not attached to xdp_interface, so each core carries fewer calls. Run mb2u ctl status for the
                cause.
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
              summary: The BM-SC or MB-SMF has not activated this bearer. Run mb2u ctl status for the cause.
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
              summary: The BM-SC or MB-SMF keeps refusing a request for this bearer. Run mb2u ctl status for the cause.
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
              summary: The MB2-C connection to the BM-SC is down. Its bearers will end when their TMGIs expire.
  - interval: 1m
    input_series:
      - { series: 'mb2u_mbsmf_connected{mbsmf="x"}', values: 1 1 0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uMbsmfDown }
      - eval_time: 10m
        alertname: Mb2uMbsmfDown
        exp_alerts:
          - exp_labels: { mbsmf: x, severity: warning }
            exp_annotations:
              summary: No connection to the MB-SMF or NEF is open. Its sessions will end when their TMGIs expire.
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
              summary: >-
                No mb2u instance in the cluster is active, so nothing is broadcast. Check etcd and the instances' logs.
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
              summary: The active mb2u instance has no standby to fail over to. Start a standby.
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
              summary: Two mb2u instances are active and send on the same bearers. Stop the one that cannot reach etcd.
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
              summary: >-
                mb2u cannot reach etcd. It refuses changes, cannot fail over, and is using up its reserved SRTP indexes.
  - interval: 1m
    input_series:
      - { series: 'mb2u_cluster_warning{name="n", reason="etcd_alarm"}', values: 0 0 1x10 }
      - { series: 'mb2u_cluster_warning{name="n", reason="etcd_restored"}', values: 0 0 1x10 }
      - { series: 'mb2u_cluster_warning{name="n", reason="files_differ"}', values: 0 0 1x10 }
      - { series: 'mb2u_cluster_warning{name="n", reason="same_name"}', values: 0x12 }
    alert_rule_test:
      - { eval_time: 1m, alertname: Mb2uEtcdAlarm }
      - { eval_time: 3m, alertname: Mb2uFailoverAtRisk }
      - eval_time: 2m
        alertname: Mb2uEtcdAlarm
        exp_alerts:
          - exp_labels: { severity: critical, name: "n", reason: etcd_alarm }
            exp_annotations:
              summary: >-
                etcd has an alarm, so mb2u cannot store changes or fail over. Run `mb2u ctl status` for the remedy.
      - eval_time: 5m
        alertname: Mb2uClusterFault
        exp_alerts:
          - exp_labels: { severity: critical, name: "n", reason: etcd_restored }
            exp_annotations:
              summary: An mb2u cluster has the fault etcd_restored. Run `mb2u ctl status` for the remedy.
      - eval_time: 5m
        alertname: Mb2uFailoverAtRisk
        exp_alerts:
          - exp_labels: { severity: warning, name: "n", reason: files_differ }
            exp_annotations:
              summary: An mb2u cluster has the fault files_differ. Run `mb2u ctl status` for the remedy.
