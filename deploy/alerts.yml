# Prometheus alert rules for Destiny's replicas, under any job name. The target labels job, namespace
# and app_kubernetes_io_instance tell one cluster from another.
groups:
  - name: destiny
    rules:
      # Each target has one voice, and its labels come from `up`, so one liar cannot raise these two.
      - alert: DestinyCannotCommit
        expr: >-
          avg by (job, namespace, app_kubernetes_io_instance)
          (up * on (job, instance) group_left () min by (job, instance) (destiny_can_commit)) < 0.5
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Most replicas say that the cluster cannot commit. Run destiny status for the cause and its remedy."

      - alert: DestinyCannotProve
        expr: >-
          avg by (job, namespace, app_kubernetes_io_instance)
          (up * on (job, instance) group_left () min by (job, instance) (destiny_can_prove)) < 0.5
          unless avg by (job, namespace, app_kubernetes_io_instance)
          (up * on (job, instance) group_left () min by (job, instance) (destiny_can_commit)) < 0.5
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The cluster commits, but too few replicas agree on the results to give receipts. Run destiny status."

      # Discovery drops a pod that is gone, and its `up` with it.
      - alert: DestinyClusterGone
        expr: >-
          (
            group by (job, namespace, app_kubernetes_io_instance) (last_over_time(destiny_quorum[1d]))
            unless group by (job, namespace, app_kubernetes_io_instance) (destiny_quorum)
          ) or on () absent(destiny_quorum)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No replica answers. They are stopped or unscheduled, or the application is stuck in a command. Run destiny status."

      - alert: DestinyReplicaDown
        expr: >-
          up{job="destiny"} == 0
          or (up == 0 and on (job, instance) last_over_time(destiny_quorum[1d]))
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its last log line says why it stopped."

      - alert: DestinyQuorumLost
        expr: destiny_replicas_heard < destiny_quorum
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} hears too few replicas to commit. Run destiny status."

      - alert: DestinyPeerDown
        expr: destiny_peer_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not hear replica {{ $labels.peer }}. Start that one, or check the network between them."

      - alert: DestinySignerLocked
        expr: destiny_signer_locked == 1
        labels: { severity: critical }
        annotations:
          summary: "The signer of {{ $labels.instance }} is lost or was rolled back, so it cannot vote. Follow A lost signer, in docs/recovery.md."

      - alert: DestinyReplicasDisagree
        expr: max by (job, namespace, app_kubernetes_io_instance, cause, replica_id) (destiny_problem{cause=~"state-differs|results-differ"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Replica {{ $labels.replica_id }} computes blocks differently from another ({{ $labels.cause }}). Run destiny status for the height and the way out."

      - alert: DestinyReplicaRefused
        expr: max by (job, namespace, app_kubernetes_io_instance, cause, replica_id) (destiny_problem{cause=~"application-differs|cluster-file-differs|release-differs"})
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.replica_id }} and its peers refuse each other ({{ $labels.cause }}). Give them all the same; destiny status shows what each has."

      - alert: DestinySignerAway
        expr: max by (job, namespace, app_kubernetes_io_instance, cause, replica_id) (destiny_problem{cause="signer-away"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.replica_id }} cannot vote, because its signer does not answer. Start destiny signer there."

      - alert: DestinyDiskStalled
        expr: max by (job, namespace, app_kubernetes_io_instance, cause, replica_id) (destiny_problem{cause="disk-stalled"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.replica_id }} cannot vote, because its disk does not finish a write. Look at its data volume."

      - alert: DestinyDataDamaged
        expr: max by (job, namespace, app_kubernetes_io_instance, cause, replica_id) (destiny_problem{cause="data-damaged"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.replica_id }} runs no blocks until a peer sends it a file that was damaged. Keep the others running, and check its disk."

      - alert: DestinyUpgradeWaits
        expr: max by (job, namespace, app_kubernetes_io_instance, cause, replica_id) (destiny_problem{cause="upgrade-waits"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.replica_id }} runs no blocks until an upgrade is agreed. Start the others with the new application too."

      - alert: DestinyRejoining
        expr: max by (job, namespace, app_kubernetes_io_instance, cause, replica_id) (destiny_problem{cause="rejoining"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.replica_id }} is rejoining and does not vote. Keep every other replica running until it has caught up."

      - alert: DestinyStalled
        expr: max by (job, namespace, app_kubernetes_io_instance, cause, replica_id) (destiny_problem{cause="stalled"})
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.replica_id }} has work waiting and runs no block. Read its log, and look at its disk and links."

      - alert: DestinyNotReady
        expr: destiny_ready == 0 and destiny_signer_locked == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."

      - alert: DestinyLagging
        expr: destiny_lag_blocks > 256
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is {{ $value }} blocks behind its peers."

      - alert: DestinyViewsUnstable
        expr: max without (consensus_instance) (delta(destiny_view[10m])) > 10
        labels: { severity: warning }
        annotations:
          summary: "Leaders keep changing at {{ $labels.instance }}. Look for a slow link, disk or application."

      - alert: DestinyPeerMisbehaving
        expr: increase(destiny_peer_rejected_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Replica {{ $labels.peer }} sent {{ $labels.instance }} what no correct replica sends."

      - alert: DestinyPeerBacklog
        expr: rate(destiny_peer_dropped_frames_total[1m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The link from {{ $labels.instance }} to replica {{ $labels.peer }} is too slow for the load."

      - alert: DestinyOverloaded
        expr: rate(destiny_steps_total{step="busy"}[1m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps telling clients that it is busy."

      - alert: DestinySlowCommits
        expr: histogram_quantile(0.99, rate(destiny_phase_seconds_bucket{phase="commit"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Batches from {{ $labels.instance }} take over a second to commit."

      - alert: DestinyDiskLow
        expr: destiny_disk_free_bytes / destiny_disk_size_bytes < 0.1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.instance }} is over 90% full. A replica stops when a write fails."
