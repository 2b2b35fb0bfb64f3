# For `promtool test rules`: each rule fires for the peer with its fault, and none for the healthy one.
rule_files: [../../../docs/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="skipgraph", instance="healthy"}', values: 1x30}
      - {series: 'skipgraph_ready{job="skipgraph", instance="healthy", network="n"}', values: 1x30}
      - {series: 'skipgraph_members{instance="healthy"}', values: 3x15 2x1 3x13}
      - {series: 'skipgraph_lost_peers{instance="healthy"}', values: 1x30}
      - {series: 'skipgraph_pending_nodes{instance="healthy"}', values: 0x25 9x4}
      - {series: 'skipgraph_operations_total{instance="healthy", outcome="ok"}', values: 0+9x30}
      - {series: 'skipgraph_unconverted_records{instance="healthy"}', values: 900-9x30}
      - {series: 'up{job="skipgraph", instance="down"}', values: 0x30}
      - {series: 'up{job="skipgraph", instance="waiting"}', values: 1x30}
      - {series: 'skipgraph_members{instance="split"}', values: 3x5 1x25}
      - {series: 'skipgraph_lost_peers{instance="split"}', values: 0x5 2x25}
      - {series: 'skipgraph_pending_nodes{instance="stuck"}', values: 9x30}
      - {series: 'skipgraph_operations_total{instance="failing", outcome="partial"}', values: 0+1x30}
      - {series: 'skipgraph_unconverted_records{instance="converting"}', values: 900x30}
      - {series: 'skipgraph_mirror_behind_seconds{instance="healthy"}', values: 2x30}
      - {series: 'skipgraph_mirror_behind_seconds{instance="behind"}', values: 0+60x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="SkipgraphDown", instance="down"}', value: 1}
          - {labels: '{alertname="SkipgraphNotReady", instance="waiting"}', value: 1}
          - {labels: '{alertname="SkipgraphMembersLost", instance="split"}', value: 1}
          - {labels: '{alertname="SkipgraphWritesStuck", instance="stuck"}', value: 1}
          - {labels: '{alertname="SkipgraphOperationsFail", instance="failing"}', value: 1}
          - {labels: '{alertname="SkipgraphConversionStuck", instance="converting"}', value: 1}
          - {labels: '{alertname="SkipgraphMirrorBehind", instance="behind"}', value: 1}
  # They keep firing: for a loss that is days old, and for failures with every third scrape missed.
  - interval: 1m
    input_series:
      - {series: 'skipgraph_members{instance="split"}', values: 3x5 1x2900}
      - {series: 'skipgraph_lost_peers{instance="split"}', values: 0x5 2x2900}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 48h
        exp_samples:
          - {labels: '{alertname="SkipgraphMembersLost", instance="split"}', value: 1}
  - interval: 1m
    input_series:
      - {series: 'skipgraph_operations_total{instance="failing", outcome="failed"}', values: 0 1 _ 3 4 _ 6 7 _ 9 10 _ 12 13 _ 15}
      - {series: 'skipgraph_operations_total{instance="once", outcome="failed"}', values: 0x7 1x7}
    promql_expr_test:
      - expr: count by (alertname, instance) (max_over_time(ALERTS{alertstate="firing"}[15m]))
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="SkipgraphOperationsFail", instance="failing"}', value: 1}
