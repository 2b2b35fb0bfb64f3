# Prometheus alert rules for skipgraph daemons. operations.md says how to load them.
groups:
  - name: skipgraph
    rules:
      - alert: SkipgraphDown
        expr: up{job="skipgraph"} == 0
        for: 2m
        annotations:
          summary: The daemon does not answer. Read its log.
      - alert: SkipgraphNotReady
        # A daemon that has yet to reach its first member serves no skipgraph metrics.
        expr: up{job="skipgraph"} == 1 unless on (job, instance) skipgraph_ready == 1
        for: 5m
        annotations:
          summary: The peer is not linked into the graph. `skipgraph status` says why.
      - alert: SkipgraphMembersLost
        expr: skipgraph_members < max_over_time(skipgraph_members[1h]) and skipgraph_lost_peers > 0
        for: 10m
        annotations:
          summary: Members have gone within the hour, or the network has split. See `skipgraph peers`.
      - alert: SkipgraphWritesStuck
        expr: skipgraph_pending_nodes > 0
        for: 10m
        annotations:
          summary: Writes wait to be linked. Look for a silent peer in `skipgraph status`.
      - alert: SkipgraphOperationsFail
        expr: sum without (operation, outcome) (rate(skipgraph_operations_total{outcome=~"partial|failed|refused"}[2m])) > 0
        for: 5m
        annotations:
          summary: Answers are partial, or calls fail or are refused. Check the members, the disk and --max-storage.
      - alert: SkipgraphConversionStuck
        expr: skipgraph_unconverted_records > 0 and delta(skipgraph_unconverted_records[10m]) >= 0
        for: 10m
        annotations:
          summary: A conversion to buckets waits for hosts. Restart the other members with --buckets.
