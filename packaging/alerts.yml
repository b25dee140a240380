# Prometheus alert rules for pgsindi. docs/operating.md says what to do about each.
groups:
  - name: pgsindi
    rules:
      - alert: PgsindiNotFollowing
        expr: pgsindi_following == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot follow Postgres; run pgsindi doctor"
      - alert: PgsindiIndexFailed
        expr: pgsindi_index_state{state="failed"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The index on {{ $labels.relation }}.{{ $labels.attribute }} has failed; SHOW sindi.status has the remedy"
      - alert: PgsindiIndexBuilding
        expr: pgsindi_index_state{state="building"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The index on {{ $labels.relation }}.{{ $labels.attribute }} is still building; SHOW sindi.status says what it waits for"
      - alert: PgsindiFallbacks
        expr: >-
          sum without (outcome, reason) (rate(pgsindi_searches_total{outcome="fallback"}[5m]))
          / sum without (outcome, reason) (rate(pgsindi_searches_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Postgres answers over 5% of the searches on {{ $labels.relation }}.{{ $labels.attribute }}; the log has the statements"
      - alert: PgsindiReplicationLag
        expr: pgsindi_replication_lag_bytes > 256 * 1024 * 1024
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The index on {{ $labels.relation }}.{{ $labels.attribute }} is {{ $value | humanize1024 }}B of WAL behind"
      - alert: PgsindiRetainedWAL
        expr: pgsindi_retained_wal_bytes > 4 * 1024 * 1024 * 1024
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "A slot of pgsindi retains {{ $value | humanize1024 }}B of WAL; pgsindi doctor names it"
      - alert: PgsindiRetainedWALUnknown
        expr: pgsindi_following unless pgsindi_retained_wal_bytes
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read how much WAL its slot retains, nor release any; look in pg_replication_slots"
      - alert: PgsindiRecallBelowTarget
        expr: pgsindi_recall_measured < pgsindi_recall_target - 0.005
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Searches on {{ $labels.relation }}.{{ $labels.attribute }} reach a recall of only {{ $value }}"
      - alert: PgsindiMemoryNearlyFull
        # Indexes that are partly on disk fill the limit on purpose.
        expr: >
          sum without (relation, attribute) (pgsindi_index_memory_bytes) / pgsindi_index_memory_limit_bytes > 0.85
          unless sum without (relation, attribute) (pgsindi_index_disk_bytes) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The indexes take {{ $value | humanizePercentage }} of --max-memory"
      - alert: PgsindiIndexMostlyOnDisk
        expr: pgsindi_index_disk_bytes > pgsindi_index_memory_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanize1024 }}B of the index on {{ $labels.relation }}.{{ $labels.attribute }} is on disk, which slows its searches"
      - alert: PgsindiClientsNearlyFull
        expr: pgsindi_client_connections / pgsindi_client_connections_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Sessions take {{ $value | humanizePercentage }} of --max-clients"
