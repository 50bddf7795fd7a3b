# Prometheus alert rules for replicas scraped under the job name "destiny".
groups:
  - name: destiny
    rules:
      - alert: DestinyReplicaDown
        expr: up{job="destiny"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its last log line says why it stopped."

      - alert: DestinyQuorumLost
        expr: destiny_replicas_heard < destiny_quorum
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} hears too few replicas to commit."

      - alert: DestinyPeerDown
        expr: destiny_peer_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not hear replica {{ $labels.peer }}."

      - alert: DestinySignerLocked
        expr: destiny_signer_locked == 1
        labels: { severity: critical }
        annotations:
          summary: "The signer of {{ $labels.instance }} is lost or was rolled back, so it cannot vote."

      - alert: DestinyNotReady
        expr: destiny_ready == 0 and destiny_signer_locked == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is catching up or cannot reach its signer. Its /readyz says which."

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
