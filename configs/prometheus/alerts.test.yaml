# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: an array loses a drive, rebuilds, and is healthy again
    interval: 1m
    input_series:
      - {series: 'remora_array_state{array="main",state="healthy"}', values: 1 0 0 0 1}
      - {series: 'remora_array_state{array="main",state="degraded"}', values: 0 1 0 0 0}
      - {series: 'remora_array_state{array="main",state="rebuilding"}', values: 0 0 1 1 0}
      - {series: 'remora_array_state{array="main",state="failed"}', values: 0 0 0 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: RemoraArrayDegraded}
      - eval_time: 2m
        alertname: RemoraArrayDegraded
        exp_alerts:
          - exp_labels: {array: main, severity: warning}
            exp_annotations: {summary: "Array main cannot lose another drive. See `remora status`."}
      - {eval_time: 2m, alertname: RemoraArrayFailed}
      - {eval_time: 4m, alertname: RemoraArrayDegraded}

  - name: with two parities, one missing member is told from two
    interval: 1m
    input_series:
      - {series: 'remora_array_state{array="main",state="degraded"}', values: 0 1 1 1 1}
      - {series: 'remora_array_parity{array="main"}', values: 2 2 2 2 2}
      - {series: 'remora_array_missing_members{array="main"}', values: 0 1 1 2 2}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{alertname="RemoraArrayLacksMember"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: [{labels: '{alertname="RemoraArrayDegraded"}', value: 1}]

  - name: a reshape that waits for a rebuild needs nobody, but one that waits for a drive does
    interval: 1m
    input_series:
      - {series: 'remora_array_reshape_waiting{array="main"}', values: 1+0x5}
      - {series: 'remora_array_sweep_progress_ratio{array="main",sweep="rebuild"}', values: 0 0 0 stale}
    alert_rule_test:
      - {eval_time: 2m, alertname: RemoraReshapeWaiting}
      - eval_time: 5m
        alertname: RemoraReshapeWaiting
        exp_alerts:
          - exp_labels: {array: main, severity: warning}
            exp_annotations: {summary: "The reshape of array main waits for a drive. See `remora status`."}

  - name: repairs are reported for an hour, those from before the first scrape too
    interval: 1m
    input_series:
      - {series: 'remora_array_repaired_pages_total{array="main",kind="data"}', values: 0+0x99 3+0x99}
      - {series: 'remora_array_repaired_pages_total{array="main",kind="metadata"}', values: 1+0x199}
      - {series: remora_uptime_seconds, values: 0+60x199}
    alert_rule_test:
      - eval_time: 5m
        alertname: RemoraChecksumErrors
        exp_alerts:
          - exp_labels: {array: main, kind: metadata, severity: warning}
            exp_annotations: {summary: "Array main repaired damaged metadata. Run `remora scrub`."}
      - {eval_time: 90m, alertname: RemoraChecksumErrors}
      - eval_time: 110m
        alertname: RemoraChecksumErrors
        exp_alerts:
          - exp_labels: {array: main, kind: data, severity: warning}
            exp_annotations: {summary: "Array main repaired damaged data. Run `remora scrub`."}
      - {eval_time: 170m, alertname: RemoraChecksumErrors}

  - name: lost data is reported until it is rewritten
    interval: 1m
    input_series:
      - {series: 'remora_array_lost_bytes{array="main"}', values: 4096+0x1440 0}
    alert_rule_test:
      - eval_time: 24h
        alertname: RemoraDataLost
        exp_alerts:
          - exp_labels: {array: main, severity: critical}
            exp_annotations: {summary: "Array main has lost data. `remora status` says where."}
      - {eval_time: 1441m, alertname: RemoraDataLost}

  - name: the worst day
    interval: 1m
    input_series:
      - {series: 'remora_array_state{array="main",state="failed"}', values: 0 1 1}
      - {series: 'remora_array_lost_bytes{array="main"}', values: 0 8192 8192}
      - {series: 'remora_drive_needs_replacing{array="main",drive="spare"}', values: 0 1 1}
      - {series: 'remora_array_unused_drives{array="main"}', values: 0 1 1}
      - {series: 'remora_drive_smart_warnings{drive="d0"}', values: 0 1 1}
      - {series: 'remora_array_out_of_map_memory{array="main"}', values: 0 1 1}
      - {series: 'remora_drive_spare_too_small{array="main",drive="small"}', values: 0 1 1}
      - {series: 'up{job="remora"}', values: 1 0 0}
    promql_expr_test:
      - {expr: count(ALERTS), eval_time: 0m}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="RemoraArrayFailed"}', value: 1}
          - {labels: '{alertname="RemoraDataLost"}', value: 1}
          - {labels: '{alertname="RemoraDriveDead"}', value: 1}
          - {labels: '{alertname="RemoraDriveUnused"}', value: 1}
          - {labels: '{alertname="RemoraDriveWarning"}', value: 1}
          - {labels: '{alertname="RemoraMapOutOfMemory"}', value: 1}
          - {labels: '{alertname="RemoraSpareTooSmall"}', value: 1}
          - {labels: '{alertname="RemoraDown"}', value: 1}
