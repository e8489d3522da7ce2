# Prometheus rules for one Drover cluster. Scrape every manager; docs/operations.md says what to do.
groups:
  - name: drover
    rules:
      - alert: DroverNoLeader
        expr: absent(drover_manager_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No manager leads, so nothing heals or attaches. Attached volumes go on serving.

      - alert: DroverStoreNotWritable
        expr: min(drover_store_writable) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A manager cannot commit to its store, so nothing heals or attaches. Its /readyz tells why.

      - alert: DroverControllerFailed
        expr: sum by (volume) (increase(drover_volume_controller_failures_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The controller of {{ $labels.volume }} has failed. `drover volume events` tells why."

      - alert: DroverVolumeFaulted
        expr: >
          max by (volume) (drover_volume_robustness{robustness="faulted"})
          unless on (volume) drover_volume_clone_failed == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} cannot serve. `drover volume events {{ $labels.volume }}` tells why."

      - alert: DroverVolumeDegraded
        expr: max by (volume) (drover_volume_robustness{robustness="degraded"})
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has fewer whole replicas than it should."

      - alert: DroverVolumeDamaged
        expr: max by (volume) (drover_volume_damaged) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} has blocks that no replica has whole. `drover volume get` tells where."

      - alert: DroverBlocksRepaired
        expr: sum by (volume) (increase(drover_volume_repaired_blocks_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A disk has damaged blocks of {{ $labels.volume }}. `drover volume events` names its node."

      - alert: DroverKeptSnapshotsAtRisk
        expr: max by (robustness) (drover_deleted_volumes{robustness=~"degraded|faulted"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Deleted volumes that keep snapshots are {{ $labels.robustness }}. See `drover volume ls --all`."

      - alert: DroverIoErrors
        expr: sum by (volume) (increase(drover_volume_io_errors_total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Requests to {{ $labels.volume }} have failed."

      - alert: DroverSourceUnreachable
        expr: max by (volume) (drover_volume_source_unreachable) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} cannot read from its source."

      - alert: DroverCloneFailed
        expr: max by (volume) (drover_volume_clone_failed) == 1
        labels: {severity: warning}
        annotations:
          summary: "The clone into {{ $labels.volume }} has used up its retries. Delete it, and make it again."

      - alert: DroverBackupFailed
        expr: sum(increase(drover_transfer_failures_total{kind="backup"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A backup has failed. See `drover backup ls`.

      - alert: DroverTransfersFailing
        expr: sum by (kind) (increase(drover_transfer_failures_total{kind!="backup"}[30m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "Attempts to {{ $labels.kind }} keep failing."

      - alert: DroverTransfersQueued
        expr: max by (kind) (drover_transfers{state="queued"}) > 0
        for: 2h
        labels: {severity: info}
        annotations:
          summary: "There has been a queue to {{ $labels.kind }} for two hours."

      - alert: DroverManySnapshots
        expr: max by (volume) (drover_volume_snapshots) > 225
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is near the limit of 250 snapshots, at which clones and backups of it fail."

      - alert: DroverVolumeWarnings
        expr: count(max by (volume) (drover_volume_warnings) > 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} volumes have warnings, which `drover volume ls` shows."

      - alert: DroverNodeDown
        expr: max by (node) (drover_node_ready) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The agent of {{ $labels.node }} does not answer."

      - alert: DroverNodeNearlyFull
        expr: min by (node) (drover_node_free_bytes / drover_node_capacity_bytes) < 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has {{ $value | humanizePercentage }} of its disk left. Thin volumes can fill it."
