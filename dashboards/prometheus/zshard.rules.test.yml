# In each test the alert must fire for the instance `bad` and for no other.
rule_files:
  - zshard.rules.yml
evaluation_interval: 1m

tests:
  - name: ZshardDown
    interval: 1m
    input_series:
      - {series: 'up{instance="bad",job="zshard"}', values: 1 1 0x40}
      - {series: 'up{instance="blip",job="zshard"}', values: 1 0 1x40}
    alert_rule_test:
      - {eval_time: 2m, alertname: ZshardDown, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardDown
        exp_alerts:
          - exp_labels: {instance: bad, job: zshard, severity: critical}
            exp_annotations:
              summary: zshard does not answer scrapes
              description: Check that the process runs and that its metrics port is reachable.

  - name: ZshardRestarting
    interval: 1m
    input_series:
      - {series: 'zshard_start_time_seconds{instance="bad"}', values: 0+60x3 180x40}
      - {series: 'zshard_start_time_seconds{instance="once"}', values: 0 60x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardRestarting
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: zshard has restarted three times in 30 minutes
              description: Look for a panic in its log and for out-of-memory kills in the kernel's.

  - name: ZshardStillLoading
    interval: 1m
    input_series:
      - {series: 'zshard_loading{instance="bad"}', values: 1x40}
      - {series: 'zshard_loading{instance="good"}', values: 1x10 0x30}
    alert_rule_test:
      - {eval_time: 14m, alertname: ZshardStillLoading, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardStillLoading
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: zshard has been loading for 15 minutes
              description: Clients get LOADING errors until it ends. The log shows its progress.

  - name: ZshardCommandErrors
    interval: 1m
    input_series:
      - {series: 'zshard_commands_total{instance="bad",command="zadd"}', values: 0+1000x40}
      - {series: 'zshard_command_errors_total{instance="bad",command="zadd"}', values: 0+100x40}
      - {series: 'zshard_commands_total{instance="good",command="zadd"}', values: 0+1000x40}
      - {series: 'zshard_command_errors_total{instance="good",command="zadd"}', values: 0+10x40}
    alert_rule_test:
      - {eval_time: 9m, alertname: ZshardCommandErrors, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardCommandErrors
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Over 5% of commands fail
              description: The dashboard's Errors panel names the commands.

  - name: ZshardMemoryNearLimit
    interval: 1m
    input_series:
      - {series: 'zshard_memory_used_bytes{instance="bad"}', values: 95x40}
      - {series: 'zshard_memory_max_bytes{instance="bad"}', values: 100x40}
      - {series: 'zshard_memory_used_bytes{instance="unlimited"}', values: 95x40}
      - {series: 'zshard_memory_max_bytes{instance="unlimited"}', values: 0x40}
      - {series: 'zshard_memory_used_bytes{instance="cache"}', values: 99x40}
      - {series: 'zshard_memory_max_bytes{instance="cache"}', values: 100x40}
      - {series: 'zshard_evicted_keys_total{instance="cache"}', values: 0+10x40}
      - {series: 'zshard_memory_used_bytes{instance="good"}', values: 80x40}
      - {series: 'zshard_memory_max_bytes{instance="good"}', values: 100x40}
    alert_rule_test:
      - {eval_time: 4m, alertname: ZshardMemoryNearLimit, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardMemoryNearLimit
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Memory use is over 90% of maxmemory
              description: At the limit, writes that add data are refused. Remove data or raise maxmemory.

  - name: ZshardClientsNearLimit
    interval: 1m
    input_series:
      - {series: 'zshard_connected_clients{instance="bad"}', values: 95x40}
      - {series: 'zshard_max_clients{instance="bad"}', values: 100x40}
      - {series: 'zshard_connected_clients{instance="good"}', values: 80x40}
      - {series: 'zshard_max_clients{instance="good"}', values: 100x40}
    alert_rule_test:
      - {eval_time: 4m, alertname: ZshardClientsNearLimit, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardClientsNearLimit
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Over 90% of maxclients are connected
              description: Look for a client that leaks connections, or raise maxclients.

  - name: ZshardRefusingConnections
    interval: 1m
    input_series:
      - {series: 'zshard_refused_connections_total{instance="bad"}', values: 0+1x40}
      - {series: 'zshard_refused_connections_total{instance="good"}', values: 0 3x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardRefusingConnections
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: zshard is refusing connections
              description: Compare the connected clients with maxclients and with the limit on open files.

  - name: ZshardShardSaturated
    interval: 1m
    input_series:
      - {series: 'zshard_shard_busy_seconds_total{instance="bad",shard="0"}', values: 0+57x40}
      - {series: 'zshard_shard_busy_seconds_total{instance="good",shard="0"}', values: 0+30x40}
    alert_rule_test:
      - {eval_time: 9m, alertname: ZshardShardSaturated, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardShardSaturated
        exp_alerts:
          - exp_labels: {instance: bad, shard: "0", severity: warning}
            exp_annotations:
              summary: A shard is busy over 90% of the time
              description: If the other shards are idle, one key or hash tag takes most of the work.

  - name: ZshardQueueSlow
    interval: 1m
    input_series:
      - {series: 'zshard_shard_queue_wait_seconds_bucket{instance="bad",shard="0",le="0.01"}', values: 0+50x40}
      - {series: 'zshard_shard_queue_wait_seconds_bucket{instance="bad",shard="0",le="0.1"}', values: 0+100x40}
      - {series: 'zshard_shard_queue_wait_seconds_bucket{instance="bad",shard="0",le="+Inf"}', values: 0+100x40}
      - {series: 'zshard_shard_queue_wait_seconds_bucket{instance="good",shard="0",le="0.01"}', values: 0+100x40}
      - {series: 'zshard_shard_queue_wait_seconds_bucket{instance="good",shard="0",le="0.1"}', values: 0+100x40}
      - {series: 'zshard_shard_queue_wait_seconds_bucket{instance="good",shard="0",le="+Inf"}', values: 0+100x40}
    alert_rule_test:
      - {eval_time: 9m, alertname: ZshardQueueSlow, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardQueueSlow
        exp_alerts:
          - exp_labels: {instance: bad, shard: "0", severity: warning}
            exp_annotations:
              summary: The p99 wait in a shard's queue is over 50 ms
              description: SLOWLOG GET shows the commands that take long.

  - name: ZshardLogUnhealthy
    interval: 1m
    input_series:
      - {series: 'zshard_log_healthy{instance="bad"}', values: 1 0x40}
      - {series: 'zshard_log_enabled{instance="bad"}', values: 1x40}
      - {series: 'zshard_log_healthy{instance="log-off"}', values: 0x40}
      - {series: 'zshard_log_enabled{instance="log-off"}', values: 0x40}
      - {series: 'zshard_log_healthy{instance="good"}', values: 1x40}
      - {series: 'zshard_log_enabled{instance="good"}', values: 1x40}
    alert_rule_test:
      - {eval_time: 1m, alertname: ZshardLogUnhealthy, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardLogUnhealthy
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: zshard cannot write its log and refuses writes
              description: Free space on the disk or repair it. Reads go on meanwhile.

  - name: ZshardLogSyncSlow
    interval: 1m
    input_series:
      - {series: 'zshard_log_sync_duration_seconds_bucket{instance="bad",le="0.1"}', values: 0+30x40}
      - {series: 'zshard_log_sync_duration_seconds_bucket{instance="bad",le="1"}', values: 0+60x40}
      - {series: 'zshard_log_sync_duration_seconds_bucket{instance="bad",le="+Inf"}', values: 0+60x40}
      - {series: 'zshard_log_sync_duration_seconds_bucket{instance="good",le="0.1"}', values: 0+60x40}
      - {series: 'zshard_log_sync_duration_seconds_bucket{instance="good",le="1"}', values: 0+60x40}
      - {series: 'zshard_log_sync_duration_seconds_bucket{instance="good",le="+Inf"}', values: 0+60x40}
    alert_rule_test:
      - {eval_time: 9m, alertname: ZshardLogSyncSlow, exp_alerts: []}
      - eval_time: 20m
        alertname: ZshardLogSyncSlow
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: The p99 sync of the log takes over 0.5 s
              description: With appendfsync always, writes wait for it. With everysec, a power cut loses more.

  - name: ZshardCompactionFailing
    interval: 1m
    input_series:
      - {series: 'zshard_compaction_failures_total{instance="bad"}', values: 0x15 1x25}
      - {series: 'zshard_compaction_failures_total{instance="good"}', values: 0 1x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardCompactionFailing
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Compacting the log failed
              description: The log grows until a compaction succeeds. Check the disk's free space.

  - name: ZshardSaveFailing
    interval: 1m
    input_series:
      - {series: 'zshard_save_failures_total{instance="bad"}', values: 0x15 1x25}
      - {series: 'zshard_save_failures_total{instance="good"}', values: 0 1x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardSaveFailing
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Saving the dump failed
              description: The dump on disk is out of date. Check the disk's free space and permissions.

  - name: ZshardReplicaLinkDown
    interval: 1m
    input_series:
      - {series: 'zshard_replica{instance="bad"}', values: 1x40}
      - {series: 'zshard_replication_link_up{instance="bad"}', values: 1 0x40}
      - {series: 'zshard_replica{instance="primary"}', values: 0x40}
      - {series: 'zshard_replication_link_up{instance="primary"}', values: 0x40}
      - {series: 'zshard_replica{instance="good"}', values: 1x40}
      - {series: 'zshard_replication_link_up{instance="good"}', values: 1x18 0x2 1x20}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardReplicaLinkDown
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A replica has no link to its primary
              description: Its data grows stale. See master_link_error in INFO replication.

  - name: ZshardReplicaLinkStopped
    interval: 1m
    input_series:
      - {series: 'zshard_replication_link_stopped{instance="bad",cause="command PFADD"}', values: 1x40}
      - {series: 'zshard_replication_link_stopped{instance="good"}', values: 0x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardReplicaLinkStopped
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical, cause: command PFADD}
            exp_annotations:
              summary: A replica has stopped following its primary
              description: The primary sent what zshard cannot take. Remove the cause, then send REPLICAOF again.

  - name: ZshardReplicaLagging
    interval: 1m
    input_series:
      - {series: 'zshard_replication_lag_bytes{instance="bad"}', values: 100000000x40}
      - {series: 'zshard_replication_lag_bytes{instance="good"}', values: 1000x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardReplicaLagging
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A replica is over 64 MiB or 30 s behind
              description: A failover to it would lose those writes. Check its load and the network.

  - name: ZshardReplicaLost
    interval: 1m
    input_series:
      - {series: 'zshard_replicas{instance="bad"}', values: 2x5 1x35}
      - {series: 'zshard_replica{instance="bad"}', values: 0x40}
      - {series: 'zshard_replicas{instance="demoted"}', values: 2x5 0x35}
      - {series: 'zshard_replica{instance="demoted"}', values: 0x5 1x35}
      - {series: 'zshard_replicas{instance="good"}', values: 1x5 2x35}
      - {series: 'zshard_replica{instance="good"}', values: 0x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardReplicaLost
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A primary has fewer replicas than within the last hour
              description: Bring the replica back, unless it was removed on purpose.

  - name: ZshardFullSyncsRepeating
    interval: 1m
    input_series:
      - {series: 'zshard_replication_syncs_served_total{instance="bad",kind="full"}', values: 0+1x40}
      - {series: 'zshard_replication_syncs_served_total{instance="good",kind="full"}', values: 0 2x40}
      - {series: 'zshard_replication_syncs_served_total{instance="good",kind="partial"}', values: 0+1x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardFullSyncsRepeating
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning, kind: full}
            exp_annotations:
              summary: Replicas keep taking full syncs
              description: Raise repl-backlog-size, or the replica class of client-output-buffer-limit.

  - name: ZshardClusterDown
    interval: 1m
    input_series:
      - {series: 'zshard_cluster_enabled{instance="bad"}', values: 1x40}
      - {series: 'zshard_cluster_up{instance="bad"}', values: 1x5 0x35}
      - {series: 'zshard_cluster_enabled{instance="good"}', values: 1x40}
      - {series: 'zshard_cluster_up{instance="good"}', values: 0 1x39}
      - {series: 'zshard_cluster_enabled{instance="alone"}', values: 0x40}
      - {series: 'zshard_cluster_up{instance="alone"}', values: 0x40}
    alert_rule_test:
      - eval_time: 20m
        alertname: ZshardClusterDown
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: A node sees its cluster as down, and refuses requests
              description: Some slot has no owner, or most primaries are out of reach. Run redis-cli --cluster check.
