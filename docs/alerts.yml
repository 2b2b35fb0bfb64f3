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
          summary: The peer is not linked into the graph, or has not caught up. `skipgraph status` says why.
      - alert: SkipgraphNoQuorum
        expr: skipgraph_no_quorum_buckets > 0
        for: 1m
        annotations:
          summary: >-
            Reads of a range are partial, and writes stay pending. Bring back the absent hosts that `skipgraph recover --dry-run` names.
            If they are gone for good, or run on wiped or restored folders, waiting does not help: run `skipgraph recover`
            on one member, which may lose writes. Do not recover during a split.
      - alert: SkipgraphDegraded
        # Longer than --rebalance-after, by when the absent host should have been replaced.
        expr: skipgraph_degraded_buckets > 0
        for: 10m
        annotations:
          summary: Buckets lack a live voter, and the next failure may cost their quorum. `skipgraph status` names the absent hosts.
      - alert: SkipgraphMembersLost
        # It lasts until they return or are replaced, or `recover` gives them up.
        expr: skipgraph_members < max_over_time(skipgraph_members[30d]) and skipgraph_lost_peers > 0
        for: 10m
        annotations:
          summary: Members have gone, or the network has split. See `skipgraph peers`.
      - alert: SkipgraphWritesStuck
        expr: skipgraph_pending_nodes > 0 or skipgraph_outbox_writes > 0
        for: 10m
        annotations:
          summary: Writes wait to be linked or delivered. Look for a silent or absent peer in `skipgraph status`.
      - alert: SkipgraphOperationsFail
        # The range spans several scrapes, and `for` outlasts it, so that one failure alone does not fire.
        expr: sum without (operation, outcome) (rate(skipgraph_operations_total{outcome=~"partial|failed|refused"}[5m])) > 0
        for: 6m
        annotations:
          summary: Answers are partial, or calls fail or are refused. Check the members, the disk and --max-storage.
      - alert: SkipgraphConversionStuck
        expr: skipgraph_unconverted_records > 0 and delta(skipgraph_unconverted_records[10m]) >= 0
        for: 10m
        annotations:
          summary: An upgrade or a restore waits for other members. Start those that `skipgraph status` names as absent.
      - alert: SkipgraphWritesRefused
        expr: increase(skipgraph_refused_writes_total[1h]) > 0
        annotations:
          summary: Hosts have refused writes that were pending. `skipgraph status` has the latest reasons.
      - alert: SkipgraphRecordsSetAside
        expr: skipgraph_set_aside_records > 0
        for: 10m
        annotations:
          summary: Records are kept out of the index. List them with `skipgraph aside`, and restore or discard them.
      - alert: SkipgraphMirrorBehind
        expr: skipgraph_mirror_behind_seconds > 600
        for: 10m
        annotations:
          summary: A mirror lacks recent changes. `skipgraph status` says whether hosts are absent, or it does not fit.
      - alert: SkipgraphClockWrong
        expr: abs(skipgraph_clock_offset_seconds) > 30
        for: 10m
        annotations:
          summary: This clock differs from the members', so records expire early or late here. Set it.
