# Prometheus alert rules, for a scrape job named mb2u.
groups:
  - name: mb2u
    rules:
      - alert: Mb2uDown
        expr: up{job="mb2u"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot reach the sidecar.
      - alert: Mb2uNoActive
        expr: max by (name) (mb2u_cluster_active) == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: No instance of the cluster is active, so nothing is broadcast.
      - alert: Mb2uNoStandby
        expr: mb2u_cluster_standbys == 0 and mb2u_cluster_active == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The active instance has no standby to fail over to.
      - alert: Mb2uTwoActives
        expr: sum by (name) (mb2u_cluster_active) > 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: Two instances send on the same bearers. Stop the one that has lost etcd.
      - alert: Mb2uEtcdLost
        expr: mb2u_cluster_etcd_reachable == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: etcd does not answer. Changes are refused, nothing fails over, and reserves run down.
      - alert: Mb2uBmscUnreachable
        expr: mb2u_bearer_reachable == 0 unless mb2u_bearer_active == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Sending to the BM-SC fails, and the bearer is silent.
      - alert: Mb2uBearerNotActive
        expr: mb2u_bearer_active == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The BM-SC has not activated the bearer. See mb2u ctl status.
      - alert: Mb2uBearerRequestRefused
        expr: mb2u_bearer_mb2c_problem == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The BM-SC keeps refusing a request for the bearer. See mb2u ctl status.
      - alert: Mb2uMb2cDown
        expr: mb2u_mb2c_connected == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: MB2-C is not connected. Bearers end when their TMGIs expire.
      - alert: Mb2uKeyExhausted
        expr: >-
          increase(mb2u_packets_dropped_total{reason="key_exhausted"}[5m]) > 0
          or increase(mb2u_bearer_refused_total{reason="key_exhausted"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Sending under a key has stopped. Replace the key, or free the state disk.
      - alert: Mb2uOverloaded
        expr: >-
          increase(mb2u_kernel_dropped_total[5m]) > 0
          or increase(mb2u_xdp_fill_ring_empty_total[5m]) > 0
          or increase(mb2u_handoff_lost_total[5m]) > 0
          or increase(mb2u_packets_dropped_total{reason="stale"}[5m]) > 0
          or increase(mb2u_bearer_lost_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Packets are lost in a queue or in sending.
      - alert: Mb2uShedding
        expr: >-
          increase(mb2u_unicast_shed_total[5m]) > 0
          or increase(mb2u_packets_dropped_total{reason="shed"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: A worker cannot keep up, and sheds the calls with the lowest priority. Restore the bearers or add workers.
      - alert: Mb2uInputRefused
        expr: >-
          rate(mb2u_packets_dropped_total{reason=~"authentication|unknown_sender|malformed|oversize|over_rate|too_many_talkers|loop"}[5m]) > 0.1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Packets keep being refused. Check keys, senders, MTU and rates.
      - alert: Mb2uNoRoom
        expr: mb2u_conversations_waiting > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Groups stay on unicast for want of room. Add a bearer.
      - alert: Mb2uBearerNearlyFull
        expr: >-
          mb2u_bearer_admitted_bytes_per_second / mb2u_bearer_budget_bytes_per_second > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 90% of the bearer's budget is promised.
      - alert: Mb2uOutOfCids
        expr: rate(mb2u_bearer_media_without_cid_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Media goes uncompressed. Raise max_cid, and announce it.
      - alert: Mb2uSlow
        expr: histogram_quantile(0.99, rate(mb2u_latency_seconds_bucket[5m])) > 0.025
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: One packet in a hundred spends over 25 ms in the sidecar.
      - alert: Mb2uObjectsSetAside
        expr: mb2u_objects_set_aside > 0
        labels: { severity: warning }
        annotations:
          summary: An object cannot be had, and is set aside. See mb2u ctl status.
      - alert: Mb2uKeyRunningOut
        expr: mb2u_key_spent_ratio >= 0.75
        labels: { severity: warning }
        annotations:
          summary: A key has spent three quarters of its life. See mb2u ctl status, and replace it.
      - alert: Mb2uControlIndexNearWrap
        expr: mb2u_bearer_control_index_ratio > 0.9
        labels: { severity: warning }
        annotations:
          summary: The Maps' SRTCP index will wrap. Announce a new general_purpose_ssrc.
      - alert: Mb2uReloadRefused
        expr: mb2u_reload_refused == 1
        labels: { severity: warning }
        annotations:
          summary: The file was refused, and the old configuration is in force. See mb2u ctl status.
      - alert: Mb2uNoXdp
        expr: mb2u_xdp_refused == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: xdp_interface is not attached, so a core carries fewer calls. See mb2u ctl status.
