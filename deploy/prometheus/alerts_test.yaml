# promtool test rules alerts_test.yaml
# Each alert fires for the instance "bad", and not for "good".
rule_files: [alerts.yaml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="keepworth",instance="bad"}', values: 0x20}
      - {series: 'up{job="keepworth",instance="good"}', values: 1x20}
    alert_rule_test:
      - alertname: KeepworthDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical, job: keepworth}
            exp_annotations: {summary: "keepworth does not answer scrapes."}
  - interval: 1m
    input_series:
      - {series: 'keepworth_requests_total{result="error",instance="bad"}', values: 0+10x20}
      - {series: 'keepworth_requests_total{result="error",instance="good"}', values: 0+1x20}
      - {series: 'keepworth_requests_total{result="hit",instance="bad"}', values: 0+90x20}
      - {series: 'keepworth_requests_total{result="hit",instance="good"}', values: 0+90x20}
    alert_rule_test:
      - alertname: KeepworthErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "Over 5% of requests end in an error."}
  - interval: 1m
    input_series:
      - {series: 'keepworth_origin_errors_total{reason="origin-timeout",instance="bad"}', values: 0+20x20}
      - {series: 'keepworth_origin_errors_total{reason="origin-timeout",instance="good"}', values: 0+5x20}
      - {series: 'keepworth_origin_duration_seconds_count{instance="bad"}', values: 0+100x20}
      - {series: 'keepworth_origin_duration_seconds_count{instance="good"}', values: 0+100x20}
    alert_rule_test:
      - alertname: KeepworthOriginFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "Over 10% of fetches fail."}
  - interval: 1m
    input_series:
      - {series: 'keepworth_config_last_reload_successful{instance="bad"}', values: 0x20}
      - {series: 'keepworth_config_last_reload_successful{instance="good"}', values: 1x20}
    alert_rule_test:
      - alertname: KeepworthReloadRefused
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "The last reload was refused, and a restart would fail."}
  - interval: 1m
    input_series:
      - {series: 'keepworth_policy_failures_total{instance="bad"}', values: 0 1x20}
      - {series: 'keepworth_policy_failures_total{instance="good"}', values: 1x20}
    alert_rule_test:
      - alertname: KeepworthPolicyFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "The policy raised, and LRU has taken over."}
  - interval: 1m
    input_series:
      - {series: 'keepworth_tier_up{tier="redis",instance="bad"}', values: 0x20}
      - {series: 'keepworth_tier_up{tier="redis",instance="good"}', values: 1 0 0 1x20}
    alert_rule_test:
      - alertname: KeepworthTierDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning, tier: redis}
            exp_annotations: {summary: "The redis tier is failing."}
  - interval: 1m
    input_series:
      - {series: 'keepworth_origin_up{origin="http://a:80",instance="one"}', values: 0x20}
      - {series: 'keepworth_origin_up{origin="http://b:80",instance="one"}', values: 1x8 0 0 1x10}
    alert_rule_test:
      - alertname: KeepworthOriginDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: one, severity: warning, origin: "http://a:80"}
            exp_annotations: {summary: "The origin http://a:80 is down."}
  - interval: 1m
    input_series:
      - {series: 'keepworth_worker_restarts_total{instance="bad"}', values: 0+1x20}
      - {series: 'keepworth_worker_restarts_total{instance="good"}', values: 0 1x20}
    alert_rule_test:
      - alertname: KeepworthWorkersDying
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "Workers keep dying."}
  - interval: 1m
    input_series:
      - {series: 'keepworth_shadow_cost_savings_ratio{policy="auto",scale="2",instance="bad"}', values: 0.7x500}
      - {series: 'keepworth_shadow_cost_savings_ratio{policy="auto",scale="2",instance="good"}', values: 0.55x500}
      - {series: 'keepworth_shadow_cost_savings_ratio{policy="auto",scale="1",instance="bad"}', values: 0.5x500}
      - {series: 'keepworth_shadow_cost_savings_ratio{policy="auto",scale="1",instance="good"}', values: 0.5x500}
    alert_rule_test:
      - alertname: KeepworthWantsMemory
        eval_time: 7h
        exp_alerts:
          - exp_labels: {instance: bad, severity: info, policy: auto}
            exp_annotations: {summary: "Twice the memory would save ten points more."}
