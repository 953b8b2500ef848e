# Alert rules for both services. docs/monitoring.md explains them, and has the scrape jobs
# `paycycle-merchant` and `paycycle-signer` that they expect.
groups:
  - name: paycycle-merchant
    rules:
      - alert: PaycycleMerchantDown
        expr: up{job="paycycle-merchant"} == 0 or absent(up{job="paycycle-merchant"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The merchant's metrics cannot be read
          description: Check that `paycycle-merchant serve` runs, and the scrape's token.

      - alert: PaycycleBillingFailing
        expr: max without (instance) (paycycle_merchant_problem) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Billing is stopped or delayed: {{ $labels.name }}"
          description: The dashboard's "Needs attention" page has the cause and the remedy.

      - alert: PaycycleNeedsAttention
        expr: max without (instance) (paycycle_merchant_alerts) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Open {{ $labels.kind }} alerts: {{ $value }}"
          description: "See {{ $labels.kind }} in the runbook."

      - alert: PaycycleCallbacksRefused
        # The route is public, so refusals alone prove nothing.
        expr: >
          sum without (instance, result) (increase(paycycle_merchant_callbacks_total{result="refused"}[1h])) > 5
          unless
          sum without (instance, result) (increase(paycycle_merchant_callbacks_total{result="stored"}[1h])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Every callback in the last hour was refused
          description: Read the cause in the merchant's log, and check MER_API_SECRET and the clock.

      - alert: PaycycleWebhookBacklog
        expr: max without (instance) (paycycle_merchant_deliveries_pending) > 1000
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Webhooks waiting to be delivered: {{ $value }}"
          description: An endpoint is failing, disabled or too slow.

  - name: paycycle-signer
    rules:
      # With no `absent`, because the vendor's signer has no metrics.
      - alert: PaycycleSignerDown
        expr: up{job="paycycle-signer"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The signer's metrics cannot be read
          description: Check that `paycycle-signer serve` runs, and SIGNER_METRICS_TOKEN.

      - alert: PaycycleSignerFailing
        expr: signer_healthy == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The signer cannot bill
          description: "`paycycle-signer status` shows the cause."

      - alert: PaycycleSignerNeedsAttention
        expr: signer_alert == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The signer has the alert {{ $labels.kind }} on chain {{ $labels.chain }}"
          description: "`paycycle-signer status` shows the cause, and the signer's page the remedy."

      - alert: PaycycleBatchOpenTooLong
        expr: signer_oldest_open_batch_seconds > 7200
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A batch on chain {{ $labels.chain }} has been open for over two hours"
          description: "`paycycle-signer status` shows it."
