# For `promtool test rules`. Two managers are scraped, so each alert must come once.
rule_files: [../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'drover_manager_leader{instance="a"}', values: 1x130 0x10}
      - {series: 'drover_manager_leader{instance="b"}', values: 0x141}
      - {series: 'drover_store_writable{instance="a"}', values: 1x100 0x40}
      - {series: 'drover_store_writable{instance="b"}', values: 1x141}
      - {series: 'drover_volume_controller_failures_total{volume="db"}', values: 0x100 1x40}
      - {series: 'drover_volume_robustness{instance="a",volume="db",robustness="faulted"}', values: 1x141}
      - {series: 'drover_volume_robustness{instance="b",volume="db",robustness="faulted"}', values: 1x141}
      - {series: 'drover_volume_robustness{volume="copy",robustness="faulted"}', values: 1x141}
      - {series: 'drover_volume_clone_failed{volume="copy"}', values: 1x141}
      - {series: 'drover_volume_robustness{volume="logs",robustness="degraded"}', values: 1x141}
      - {series: 'drover_volume_robustness{volume="fine",robustness="healthy"}', values: 1x141}
      - {series: 'drover_deleted_volumes{robustness="degraded"}', values: 1x141}
      - {series: 'drover_deleted_volumes{robustness="faulted"}', values: 0x141}
      - {series: 'drover_volume_io_errors_total{volume="db",operation="read"}', values: 0x10 0+1x130}
      - {series: 'drover_volume_damaged{volume="db"}', values: 0x10 1x130}
      - {series: 'drover_volume_repaired_blocks_total{volume="db"}', values: 0x100 1x40}
      - {series: 'drover_volume_source_unreachable{volume="lazy"}', values: 1x141}
      - {series: 'drover_transfer_failures_total{kind="backup"}', values: 0x100 1x40}
      - {series: 'drover_transfer_failures_total{kind="rebuild"}', values: 0x10 0+1x130}
      - {series: 'drover_transfers{kind="clone",state="queued"}', values: 2x141}
      - {series: 'drover_volume_snapshots{volume="db"}', values: 100+1x141}
      - {series: 'drover_volume_warnings{volume="db"}', values: 1x141}
      - {series: 'drover_node_ready{node="n1"}', values: 0x141}
      - {series: 'drover_node_free_bytes{node="n2"}', values: 5x141}
      - {series: 'drover_node_capacity_bytes{node="n2"}', values: 100x141}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 0m
        exp_samples: [{labels: '{alertname="DroverCloneFailed"}', value: 1}]
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}) == 1)
        eval_time: 140m
        exp_samples: [{labels: '{}', value: 18}]
