# Alert rules for Prometheus. Name this file under `rule_files`, and scrape Waymark as the job `waymark`.

groups:
  - name: waymark
    rules:
      - alert: WaymarkDown
        expr: up{job="waymark"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Waymark or its catalog does not answer. Read its log.

      - alert: WaymarkFailing
        expr: rate(waymark_refusals_total{name="Unavailable"}[5m]) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Requests fail for a fault of the service. The log gives the cause under "request failed".

      - alert: WaymarkOverloaded
        expr: rate(waymark_refusals_total{name="Overloaded"}[5m]) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Requests are turned away. The log's "refused" lines name their addresses.

      - alert: WaymarkDiskLow
        expr: waymark_disk_free_bytes / waymark_disk_size_bytes < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The blobs' disk is nearly full. `waymark admin spaces` shows who uses it.

      - alert: WaymarkDiskFull
        expr: waymark_upload_room_bytes < 1048576
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Uploads are refused at min-free-space. Make room, or remove content.

      - alert: WaymarkBlobsDamaged
        expr: waymark_blobs_damaged > 0
        labels: {severity: critical}
        annotations:
          summary: Held blobs are lost or have changed. `waymark status` names them. Look at the disk.

      - alert: WaymarkOriginsDead
        expr: waymark_shards_dead > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: No origin gives some shards. `waymark status` names them.

      - alert: WaymarkDeletionsFailing
        expr: waymark_deletions_failing > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Removed blobs cannot be deleted. /status names them.

      - alert: WaymarkSweepStopped
        expr: waymark_sweep_stopped == 1
        labels: {severity: critical}
        annotations:
          summary: The catalog does not know a large share of the blobs. It may have lost writes.

      - alert: WaymarkIndexerTroubled
        expr: waymark_indexer_troubled == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.indexer }} does not follow the chain. `waymark doctor` says why."

      - alert: WaymarkProofsQueue
        expr: min_over_time(waymark_proofs_waiting[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Adds have waited for a proof slot all the time. Raise max-concurrent-proofs, or add cores.

      - alert: WaymarkConnectionsHigh
        expr: waymark_connections / waymark_connections_limit > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Most connections are taken. --access-log shows by whom.

      - alert: WaymarkDenylistFaulty
        expr: waymark_denylists_faulty > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A denylist cannot be read, or has a line that is no rule. The log names the file.
