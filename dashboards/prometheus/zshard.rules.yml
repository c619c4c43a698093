groups:
  - name: zshard
    rules:
      - alert: ZshardDown
        expr: up{job="zshard"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: zshard does not answer scrapes
          description: Check that the process runs and that its metrics port is reachable.

      - alert: ZshardRestarting
        expr: changes(zshard_start_time_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: zshard has restarted three times in 30 minutes
          description: Look for a panic in its log and for out-of-memory kills in the kernel's.

      - alert: ZshardStillLoading
        expr: zshard_loading == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: zshard has been loading for 15 minutes
          description: Clients get LOADING errors until it ends. The log shows its progress.

      - alert: ZshardCommandErrors
        expr: |
          sum without (command) (rate(zshard_command_errors_total[5m]))
            / sum without (command) (rate(zshard_commands_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of commands fail
          description: The dashboard's Errors panel names the commands.

      - alert: ZshardMemoryNearLimit
        # A cache that evicts is meant to be full.
        expr: >
          zshard_memory_used_bytes / (zshard_memory_max_bytes > 0) > 0.9
          unless rate(zshard_evicted_keys_total[1h]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Memory use is over 90% of maxmemory
          description: At the limit, writes that add data are refused. Remove data or raise maxmemory.

      - alert: ZshardClientsNearLimit
        expr: zshard_connected_clients / zshard_max_clients > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 90% of maxclients are connected
          description: Look for a client that leaks connections, or raise maxclients.

      - alert: ZshardRefusingConnections
        expr: increase(zshard_refused_connections_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: zshard is refusing connections
          description: Compare the connected clients with maxclients and with the limit on open files.

      - alert: ZshardShardSaturated
        expr: rate(zshard_shard_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A shard is busy over 90% of the time
          description: If the other shards are idle, one key or hash tag takes most of the work.

      - alert: ZshardQueueSlow
        expr: histogram_quantile(0.99, rate(zshard_shard_queue_wait_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The p99 wait in a shard's queue is over 50 ms
          description: SLOWLOG GET shows the commands that take long.

      - alert: ZshardLogUnhealthy
        expr: zshard_log_healthy == 0 and zshard_log_enabled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: zshard cannot write its log and refuses writes
          description: Free space on the disk or repair it. Reads go on meanwhile.

      - alert: ZshardLogSyncSlow
        expr: histogram_quantile(0.99, rate(zshard_log_sync_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The p99 sync of the log takes over 0.5 s
          description: With appendfsync always, writes wait for it. With everysec, a power cut loses more.

      - alert: ZshardCompactionFailing
        expr: increase(zshard_compaction_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Compacting the log failed
          description: The log grows until a compaction succeeds. Check the disk's free space.

      - alert: ZshardSaveFailing
        expr: increase(zshard_save_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Saving the dump failed
          description: The dump on disk is out of date. Check the disk's free space and permissions.

      - alert: ZshardReplicaLinkDown
        expr: zshard_replica == 1 and zshard_replication_link_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A replica has no link to its primary
          description: Its data grows stale. See master_link_error in INFO replication.

      - alert: ZshardReplicaLinkStopped
        expr: zshard_replication_link_stopped == 1
        labels: {severity: critical}
        annotations:
          summary: A replica has stopped following its primary
          description: The primary sent what zshard cannot take. Remove the cause, then send REPLICAOF again.

      - alert: ZshardReplicaLagging
        expr: zshard_replication_lag_bytes > 64 * 1024 * 1024 or zshard_replication_silence_seconds > 30 and zshard_replica == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A replica is over 64 MiB or 30 s behind
          description: A failover to it would lose those writes. Check its load and the network.

      - alert: ZshardReplicaLost
        expr: zshard_replicas < max_over_time(zshard_replicas[1h]) and zshard_replica == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A primary has fewer replicas than within the last hour
          description: Bring the replica back, unless it was removed on purpose.

      - alert: ZshardFullSyncsRepeating
        expr: increase(zshard_replication_syncs_served_total{kind="full"}[30m]) > 5
        labels: {severity: warning}
        annotations:
          summary: Replicas keep taking full syncs
          description: Raise repl-backlog-size, or the replica class of client-output-buffer-limit.

      - alert: ZshardClusterDown
        expr: zshard_cluster_enabled > zshard_cluster_up
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A node sees its cluster as down, and refuses requests
          description: Some slot has no owner, or most primaries are out of reach. Run redis-cli --cluster check.
