# Prometheus alert rules. They expect the scrape job to be named atlas-audit.
groups:
  - name: atlas-audit
    rules:
      - alert: AtlasAuditDown
        expr: up{job="atlas-audit"} == 0 or absent(up{job="atlas-audit"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: atlas-audit is not running, so changes of access go unseen.
      - alert: AtlasAuditStale
        expr: atlas_audit_fresh == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No recent poll has read everything. Run `atlas-audit status`.
      - alert: AtlasAuditBlind
        expr: atlas_audit_blind_listings > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} listings cannot be read. Run `atlas-audit status`."
      - alert: AtlasAuditFastLaneFailing
        expr: atlas_audit_fast_lane_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Changes wait for the next full poll. Run `atlas-audit status`.
      - alert: AtlasAuditQueueStuck
        expr: atlas_audit_queue_age_seconds > 900
        labels: {severity: warning}
        annotations:
          summary: Alerts for webhook {{ $labels.webhook }} have waited for over 15 minutes.
      - alert: AtlasAuditAlertsSetAside
        expr: atlas_audit_queue_set_aside > 0
        labels: {severity: warning}
        annotations:
          summary: Webhook {{ $labels.webhook }} refused alerts. Run `atlas-audit deliveries list --undelivered`.
