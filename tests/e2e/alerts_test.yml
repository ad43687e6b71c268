# Run with: promtool test rules alerts_test.yml
rule_files:
  - ../../monitoring/alerts.yml
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'skycache_coordinator_leading', values: 1 1 0x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheNoCoordinator", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheNoCoordinator", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_lost{node="n"}', values: 0 0 1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheNodeLost", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheNodeLost", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_report_age_seconds{node="n"}', values: 10 10 4000x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheAreaUnheard", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheAreaUnheard", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_flight_overridden{node="n"}', values: 0 0 1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheControlLost", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheControlLost", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_battery_ratio{node="n"}', values: 0.5 0.2 0.15x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheBatteryLow", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheBatteryLow", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_refused_orders_total{node="n"}', values: 0 0 3+1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheOrdersRefused", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheOrdersRefused", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_store_writable{node="n"}', values: 1 1 0x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheStoreNotWritable", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheStoreNotWritable", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_corrupt_segments_total{node="n"}', values: 0 0 9+1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheCorruptSegments", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheCorruptSegments", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_users{node="n"}', values: 3 3 20x10}
      - {series: 'skycache_node_user_limit{node="n"}', values: 20x12}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheRadioFull", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheRadioFull", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_uplink_left_bytes{node="n"}', values: 9 9 0x10}
      - {series: 'skycache_uplink_bytes_total{node="n"}', values: 5x12}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheUplinkSpent", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheUplinkSpent", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_rejected_envelopes', values: 0 0 20+1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheForgedEnvelopes", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheForgedEnvelopes", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_planning_seconds', values: 1 1 40x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycachePlanningSlow", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycachePlanningSlow", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_missing_masters', values: 0 0 3x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheMasterMissing", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheMasterMissing", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_store_unreadable_files{node="n"}', values: 0 0 3x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheFilesUnreadable", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheFilesUnreadable", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_left_out_objects{node="n"}', values: 0 0 3x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheContentLeftOut", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheContentLeftOut", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'skycache_node_library_faulty{node="n"}', values: 0 0 1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="SkycacheLibraryFaulty", alertstate="firing"}) or vector(0)
        eval_time: 1m
        exp_samples: [{labels: '{}', value: 0}]
      - expr: count(ALERTS{alertname="SkycacheLibraryFaulty", alertstate="firing"}) or vector(0)
        eval_time: 6m
        exp_samples: [{labels: '{}', value: 1}]
