# Prometheus alert rules, for a scrape job named mb2u.
groups:
  - name: mb2u
    rules:
      - alert: Mb2uDown
        expr: up{job="mb2u"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot scrape mb2u. Check that mb2u is running and that its metrics address is reachable.
      - alert: Mb2uNoActive
        expr: max by (name) (mb2u_cluster_active) == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: >-
            No mb2u instance in the cluster is active, so nothing is broadcast. Check etcd and the instances' logs.
      - alert: Mb2uNoStandby
        expr: mb2u_cluster_standbys == 0 and mb2u_cluster_active == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The active mb2u instance has no standby to fail over to. Start a standby.
      - alert: Mb2uTwoActives
        expr: sum by (name) (mb2u_cluster_active) > 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: Two mb2u instances are active and send on the same bearers. Stop the one that cannot reach etcd.
      - alert: Mb2uEtcdLost
        expr: mb2u_cluster_etcd_reachable == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: >-
            mb2u cannot reach etcd. It refuses changes, cannot fail over, and is using up its reserved SRTP indexes.
      - alert: Mb2uEtcdAlarm
        expr: mb2u_cluster_warning{reason="etcd_alarm"} == 1
        labels: { severity: critical }
        annotations:
          summary: etcd has an alarm, so mb2u cannot store changes or fail over. Run `mb2u ctl status` for the remedy.
      - alert: Mb2uClusterFault
        expr: mb2u_cluster_warning{reason=~"etcd_restored|role_command_failed|endpoint_slice_failed"} == 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: An mb2u cluster has the fault {{ $labels.reason }}. Run `mb2u ctl status` for the remedy.
      - alert: Mb2uFailoverAtRisk
        expr: mb2u_cluster_warning{reason!~"etcd_alarm|etcd_restored|role_command_failed|endpoint_slice_failed"} == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: An mb2u cluster has the fault {{ $labels.reason }}. Run `mb2u ctl status` for the remedy.
      - alert: Mb2uBmscUnreachable
        expr: mb2u_bearer_reachable == 0 unless mb2u_bearer_active == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: >-
            mb2u cannot send to the BM-SC, so nothing is broadcast on this bearer. Check the BM-SC and the route to
            it.
      - alert: Mb2uBearerNotActive
        expr: mb2u_bearer_active == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The BM-SC or MB-SMF has not activated this bearer. Run mb2u ctl status for the cause.
      - alert: Mb2uBearerRequestRefused
        expr: mb2u_bearer_mb2c_problem == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The BM-SC or MB-SMF keeps refusing a request for this bearer. Run mb2u ctl status for the cause.
      - alert: Mb2uMb2cDown
        expr: mb2u_mb2c_connected == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The MB2-C connection to the BM-SC is down. Its bearers will end when their TMGIs expire.
      - alert: Mb2uMbsmfDown
        expr: mb2u_mbsmf_connected == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: No connection to the MB-SMF or NEF is open. Its sessions will end when their TMGIs expire.
      - alert: Mb2uKeyExhausted
        expr: >-
          increase(mb2u_packets_dropped_total{reason="key_exhausted"}[5m]) > 0
          or increase(mb2u_bearer_refused_total{reason="key_exhausted"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: >-
            mb2u drops packets because a key has no SRTP indexes left. Replace the key, or free space on the state
            disk.
      - alert: Mb2uOverloaded
        expr: >-
          increase(mb2u_kernel_dropped_total[5m]) > 0
          or increase(mb2u_xdp_fill_ring_empty_total[5m]) > 0
          or increase(mb2u_handoff_lost_total[5m]) > 0
          or increase(mb2u_packets_dropped_total{reason="stale"}[5m]) > 0
          or increase(mb2u_bearer_lost_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: >-
            mb2u is losing packets in a queue or when sending. Check its CPU load, and run mb2u ctl status for the
            counts.
      - alert: Mb2uShedding
        expr: >-
          increase(mb2u_unicast_shed_total[5m]) > 0
          or increase(mb2u_packets_dropped_total{reason="shed"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: >-
            An overloaded mb2u worker is dropping packets of the lowest-priority calls. Restore any failed bearers
            to reduce unicast, or add workers.
      - alert: Mb2uInputRefused
        expr: >-
          rate(mb2u_packets_dropped_total{reason=~"authentication|unknown_sender|malformed|oversize|over_rate|too_many_talkers|loop"}[5m]) > 0.1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: >-
            mb2u keeps refusing incoming packets. Depending on the reason label, check the keys, senders, MTU or bit
            rates.
      - alert: Mb2uNoRoom
        expr: mb2u_conversations_waiting > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Some groups stay on unicast because no bearer has capacity for them. Add a bearer.
      - alert: Mb2uBearerNearlyFull
        expr: >-
          mb2u_bearer_admitted_bytes_per_second / mb2u_bearer_budget_bytes_per_second > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            Conversations have reserved over 90% of this bearer's guaranteed bit rate (GBR). Raise it, or add a
            bearer.
      - alert: Mb2uOutOfCids
        expr: rate(mb2u_bearer_media_without_cid_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            Media on this bearer is sent uncompressed because no ROHC CID is free. Raise max_cid, and announce the
            bearer again.
      - alert: Mb2uSlow
        expr: histogram_quantile(0.99, rate(mb2u_latency_seconds_bucket[5m])) > 0.025
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of packets take more than 25 ms to pass through mb2u. Check its CPU load and batch_us.
      - alert: Mb2uObjectsSetAside
        expr: mb2u_objects_set_aside > 0
        labels: { severity: warning }
        annotations:
          summary: >-
            mb2u cannot apply a configured object, and has set it aside to retry. Run mb2u ctl status for the cause.
      - alert: Mb2uKeyRunningOut
        expr: mb2u_key_spent_ratio >= 0.75
        labels: { severity: warning }
        annotations:
          summary: A key has used 75% of its SRTP or SRTCP indexes. Run mb2u ctl status to find the key, and replace it.
      - alert: Mb2uControlIndexNearWrap
        expr: mb2u_bearer_control_index_ratio > 0.9
        labels: { severity: warning }
        annotations:
          summary: >-
            The SRTCP index of this bearer's Map messages will soon wrap. Set and announce a new
            general_purpose_ssrc.
      - alert: Mb2uReloadRefused
        expr: mb2u_reload_refused == 1
        labels: { severity: warning }
        annotations:
          summary: >-
            mb2u refused to reload its configuration file, and still uses the old configuration. Run mb2u ctl status
            for the cause.
      - alert: Mb2uHistoryFailing
        expr: mb2u_history_failing == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: mb2u cannot write its history of talk bursts. Calls continue. Run mb2u ctl status for the cause.
      - alert: Mb2uNoXdp
        expr: mb2u_xdp_refused == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: >-
            AF_XDP is not attached to xdp_interface, so each core carries fewer calls. Run mb2u ctl status for the
            cause.
