groups:
  - name: keepworth
    rules:
      - alert: KeepworthDown
        expr: up{job="keepworth"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: keepworth does not answer scrapes.}

      - alert: KeepworthErrors
        expr: |
          sum without (result) (rate(keepworth_requests_total{result="error"}[5m]))
            / sum without (result) (rate(keepworth_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Over 5% of requests end in an error.}

      # Stale responses can hide this from clients for a while.
      - alert: KeepworthOriginFailing
        expr: |
          sum without (reason) (rate(keepworth_origin_errors_total[5m]))
            / rate(keepworth_origin_duration_seconds_count[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: Over 10% of fetches fail.}

      - alert: KeepworthReloadRefused
        expr: keepworth_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The last reload was refused, and a restart would fail."}

      - alert: KeepworthPolicyFailed
        expr: increase(keepworth_policy_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "The policy raised, and LRU has taken over."}

      - alert: KeepworthTierDown
        expr: keepworth_tier_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.tier }} tier is failing."}

      - alert: KeepworthOriginDown
        expr: keepworth_origin_up == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The origin {{ $labels.origin }} is down."}

      - alert: KeepworthWorkersDying
        expr: increase(keepworth_worker_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: Workers keep dying.}

      - alert: KeepworthWantsMemory
        expr: |
          keepworth_shadow_cost_savings_ratio{scale="2"}
            - ignoring (scale) keepworth_shadow_cost_savings_ratio{scale="1"} > 0.1
        for: 6h
        labels: {severity: info}
        annotations: {summary: Twice the memory would save ten points more.}
