# Alert rules for Remora. Add this file to `rule_files` in prometheus.yml.
groups:
  - name: remora
    rules:
      - alert: RemoraArrayFailed
        expr: remora_array_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Array {{ $labels.array }} serves nothing. `remora status` says what it needs."

      - alert: RemoraArrayDegraded
        # Summed, so that the start of a rebuild does not restart the wait.
        expr: >
          sum without (state) (remora_array_state{state=~"degraded|rebuilding"}) == 1
          unless remora_array_missing_members < remora_array_parity
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Array {{ $labels.array }} cannot lose another drive. See `remora status`."

      - alert: RemoraArrayLacksMember
        # With two parities, the first loss leaves one.
        expr: remora_array_missing_members > 0 < remora_array_parity
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Array {{ $labels.array }} can lose only one more drive. See `remora status`."

      - alert: RemoraReshapeWaiting
        expr: >
          remora_array_reshape_waiting == 1
          unless ignoring (sweep) remora_array_sweep_progress_ratio{sweep="rebuild"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The reshape of array {{ $labels.array }} waits for a drive. See `remora status`."

      - alert: RemoraMapOutOfMemory
        expr: remora_array_out_of_map_memory == 1
        labels: {severity: critical}
        annotations:
          summary: "Array {{ $labels.array }} has no memory for writes to new places."

      - alert: RemoraChecksumErrors
        # The second half catches what recovery repaired before the first scrape.
        expr: >
          increase(remora_array_repaired_pages_total[1h]) > 0
          or (remora_array_repaired_pages_total > 0 and ignoring (array, kind) remora_uptime_seconds < 3600)
        labels: {severity: warning}
        annotations:
          summary: "Array {{ $labels.array }} repaired damaged {{ $labels.kind }}. Run `remora scrub`."

      - alert: RemoraDataLost
        expr: remora_array_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: "Array {{ $labels.array }} has lost data. `remora status` says where."

      - alert: RemoraDriveDead
        expr: remora_drive_needs_replacing == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.drive }} of array {{ $labels.array }} is out. Replace it."

      - alert: RemoraDriveUnused
        expr: remora_array_unused_drives > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Array {{ $labels.array }} does not use a configured drive. See `remora status`."

      - alert: RemoraSpareTooSmall
        expr: remora_drive_spare_too_small == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Spare {{ $labels.drive }} cannot stand in for every member of {{ $labels.array }}."

      - alert: RemoraDriveWarning
        expr: remora_drive_smart_warnings > 0
        labels: {severity: warning}
        annotations:
          summary: "Drive {{ $labels.drive }} has a SMART warning. Replace it."

      - alert: RemoraDown
        expr: up{job="remora"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Remora on {{ $labels.instance }} does not answer."
