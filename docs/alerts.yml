# Prometheus alert rules. List this file under `rule_files`.
groups:
  # On the gauges of a reconciler, or of `tower-idempotency metrics`. Every instance reports the whole
  # store, so the rules take the `max`. If one `job` has several stores, add the label that parts them.
  # A failed scrape hides a series, so the rules look back. Scrape at least every 2 minutes.
  - name: idempotency-unfinished
    rules:
      - alert: IdempotencyWorkUnfinished
        # Allow for several rounds of your reconciler.
        expr: max by (job) (last_over_time(idempotency_oldest_lapsed_age_seconds[5m])) > 15 * 60
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A request may have taken effect, and nothing has finished it.
          description: Run `tower-idempotency unfinished --older-than 15m`.

      - alert: IdempotencyNeedsAPerson
        # A layer's and a runner's reconciler in one process overwrite each other's count, so any recent
        # sample will do. The alert ends 15 minutes after the record is resolved.
        expr: max by (job) (max_over_time(idempotency_records_needing_a_person[15m])) > 0
        labels: { severity: critical }
        annotations:
          summary: The reconciler has left a record for a person.
          description: Its log has the id and the cause. Run `tower-idempotency show ID`.

      - alert: IdempotencyWorkHanging
        # Allow for your longest job.
        expr: max by (job) (last_over_time(idempotency_oldest_running_age_seconds[5m])) > 30 * 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A job or a request still renews its claim, and does not end.
          description: Run `tower-idempotency unfinished --older-than 30m`. It lapses if its process stops.

      - alert: IdempotencyUntrackedWorkUnfinished
        expr: max by (job) (last_over_time(idempotency_unlabelled_lapsed_records[5m])) > 0
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: A lapsed record is not tracked, so it will expire and its key will run again.
          description: Run `tower-idempotency unfinished`.

      - alert: IdempotencyRecordsUnreadable
        expr: max by (job) (last_over_time(idempotency_unreadable_lapsed_records[5m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A lapsed record is damaged or needs another secret, so its age is not known.
          description: Check the keyring of whatever counts. `tower-idempotency unfinished` gives the cause.

      - alert: IdempotencyScanMissing
        # With `for`, this allows 15 minutes. On a very large Redis, scans may be 10 minutes apart.
        expr: >
          time() - max by (job) (last_over_time(idempotency_scan_timestamp_seconds[5m])) > 10 * 60
          or absent(idempotency_scan_timestamp_seconds)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Nothing is counting the unfinished records.
          description: Check the reconciler's log, or the job that runs `tower-idempotency metrics`.

  # On the service's own series, from the `metrics` feature. A counter appears with its first event,
  # which `increase` does not see, so each rule also looks for a series that is new.
  - name: idempotency-service
    rules:
      - alert: IdempotencyLeaseLost
        expr: >
          increase(idempotency_leases_lost_total[10m]) > 0
          or (last_over_time(idempotency_leases_lost_total[5m])
          unless last_over_time(idempotency_leases_lost_total[5m] offset 10m))
        labels: { severity: warning }
        annotations:
          summary: A handler ran on after it had lost its claim, so its request may have run twice.

      - alert: IdempotencyRanUnprotected
        expr: >
          increase(idempotency_requests_total{outcome="unprotected"}[10m]) > 0
          or (last_over_time(idempotency_requests_total{outcome="unprotected"}[5m])
          unless last_over_time(idempotency_requests_total[5m] offset 10m))
        labels: { severity: warning }
        annotations:
          summary: A request ran without a claim, so its retry will run again.

      - alert: IdempotencyOutcomeUnknown
        expr: >
          increase(idempotency_rejections_total{code="outcome_unknown"}[10m]) > 0
          or (last_over_time(idempotency_rejections_total{code="outcome_unknown"}[5m])
          unless last_over_time(idempotency_rejections_total[5m] offset 10m))
        labels: { severity: warning }
        annotations:
          summary: A caller is refused until a reconciler or a person finds out what happened.

      - alert: IdempotencyStoreFailing
        # A longer `rate` would make one error last until it fired. Where scrapes are too far apart for
        # this one, `irate` compares the last two, unless the instance has gone.
        expr: >
          sum without (call) (
          rate(idempotency_store_errors_total[2m]) > 0
          or (irate(idempotency_store_errors_total[10m]) > 0
          and last_over_time(idempotency_store_errors_total[4m30s])))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Calls to the store keep failing.
          description: Run `tower-idempotency check`.
