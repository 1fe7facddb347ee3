# Example Prometheus rules for Gumdrop. Tune the thresholds to your traffic.
groups:
  - name: gumdrop
    rules:
      - alert: GumdropLoginFailures
        expr: sum(rate(span_events{event="AUTH_FAILURE"}[5m])) by (server) > 10
        labels: { severity: warning }
        annotations:
          summary: "Over 10 failed logins a second on {{ $labels.server }}"
      - alert: GumdropLockouts
        expr: sum(increase(span_events{event="AUTH_LOCKED"}[15m])) by (server) > 50
        labels: { severity: warning }
        annotations:
          summary: "Many logins on {{ $labels.server }} meet a lockout"
      - alert: GumdropLoginsUnavailable
        expr: sum(rate(gumdrop_logins_total{outcome="unavailable"}[5m])) by (server) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The realm of {{ $labels.server }} is not answering"
      - alert: GumdropDependencyDown
        expr: gumdrop_dependency_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.dependency }} is down"
      - alert: GumdropCertificateExpiring
        expr: gumdrop_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A certificate of {{ $labels.server }} expires within 14 days"
