# promtool test rules grafana/alerts.test.yml
# A case without `exp_alerts` expects silence.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: An hourly market is quiet for an hour, and stalled once a step is overdue
    interval: 1m
    input_series:
      - series: brokerd_last_step_timestamp_seconds{market="m", instance="a"}
        values: 0x70
      - series: brokerd_slot_length_seconds{market="m", instance="a"}
        values: 3600x70
    alert_rule_test:
      - {eval_time: 62m, alertname: BrokerdSlotsStalled}
      - eval_time: 64m
        alertname: BrokerdSlotsStalled
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: m has taken no step for 1h 4m 0s.
              runbook: docs/operate/runbook.md#brokerdslotsstalled

  - name: A market of one-second slots stalls in minutes, but not because its old instance stands still
    interval: 1m
    input_series:
      - series: brokerd_last_step_timestamp_seconds{market="m", instance="a"}
        values: 0x30
      - series: brokerd_slot_length_seconds{market="m", instance="a"}
        values: 1x30
      - series: brokerd_last_step_timestamp_seconds{market="m", instance="b"}
        values: 0+60x20 1200x9
    alert_rule_test:
      - {eval_time: 20m, alertname: BrokerdSlotsStalled}
      - eval_time: 24m
        alertname: BrokerdSlotsStalled
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: m has taken no step for 4m 0s.
              runbook: docs/operate/runbook.md#brokerdslotsstalled

  - name: A live market may move, but not vanish; a replay may end
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x9 stale
      - series: brokerd_ready{market="m", instance="b"}
        values: _x12 1x7 stale
      - series: brokerd_market_info{market="m", instance="a", clock="wall"}
        values: 1x9 stale
      - series: brokerd_ready{market="replay", instance="a"}
        values: 1x9 stale
      - series: brokerd_market_info{market="replay", instance="a", clock="events"}
        values: 1x9 stale
    alert_rule_test:
      - {eval_time: 11m, alertname: BrokerdMarketDown}
      - {eval_time: 19m, alertname: BrokerdMarketDown}
      - eval_time: 24m
        alertname: BrokerdMarketDown
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: No instance is running m.
              runbook: docs/operate/runbook.md#brokerdmarketdown
      - eval_time: 3h
        alertname: BrokerdMarketDown
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: No instance is running m.
              runbook: docs/operate/runbook.md#brokerdmarketdown

  - name: A market never gets ready
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 0x10
    alert_rule_test:
      - {eval_time: 2m, alertname: BrokerdMarketDown}
      - eval_time: 4m
        alertname: BrokerdMarketDown
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: No instance is running m.
              runbook: docs/operate/runbook.md#brokerdmarketdown

  - name: Every daemon is gone
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x9 stale
    alert_rule_test:
      - {eval_time: 14m, alertname: BrokerdAbsent}
      - eval_time: 16m
        alertname: BrokerdAbsent
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Prometheus sees no market at all.
              runbook: docs/operate/runbook.md#brokerdabsent

  - name: A fallback fires for a quarter of an hour, also in a new instance's first step
    interval: 1m
    input_series:
      - series: brokerd_fallbacks_total{market="m", instance="a", cause="error"}
        values: 0x19 1x19 stale
      - series: brokerd_fallbacks_total{market="m", instance="b", cause="error"}
        values: _x41 1x30
    alert_rule_test:
      - {eval_time: 19m, alertname: BrokerdPolicyFallback}
      - eval_time: 21m
        alertname: BrokerdPolicyFallback
        exp_alerts:
          - exp_labels: {market: m, cause: error, severity: warning}
            exp_annotations:
              summary: The policy of m failed (error); the baseline decided.
              runbook: docs/operate/runbook.md#brokerdpolicyfallback
      - {eval_time: 39m, alertname: BrokerdPolicyFallback}
      - eval_time: 42m
        alertname: BrokerdPolicyFallback
        exp_alerts:
          - exp_labels: {market: m, cause: error, severity: warning}
            exp_annotations:
              summary: The policy of m failed (error); the baseline decided.
              runbook: docs/operate/runbook.md#brokerdpolicyfallback
      - {eval_time: 60m, alertname: BrokerdPolicyFallback}

  - name: Spot prices go stale, while day-old power prices and a quiet jobs topic are fine
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x60
      - series: brokerd_feed_age_seconds{market="m", instance="a", feed="spot_prices"}
        values: 3600x9 46800x20
      - series: brokerd_feed_age_seconds{market="m", instance="a", feed="power_prices"}
        values: 86400x30
      - series: brokerd_feed_age_seconds{market="m", instance="a", feed="jobs"}
        values: 999999x30
    alert_rule_test:
      - {eval_time: 14m, alertname: BrokerdFeedStale}
      - eval_time: 16m
        alertname: BrokerdFeedStale
        exp_alerts:
          - exp_labels: {market: m, feed: spot_prices, severity: warning}
            exp_annotations:
              summary: m has had no spot_prices for 13h 0m 0s.
              runbook: docs/operate/runbook.md#brokerdfeedstale

  - name: Power prices go stale
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x60
      - series: brokerd_feed_age_seconds{market="m", instance="a", feed="power_prices"}
        values: 111600x9
    alert_rule_test:
      - eval_time: 6m
        alertname: BrokerdFeedStale
        exp_alerts:
          - exp_labels: {market: m, feed: power_prices, severity: warning}
            exp_annotations:
              summary: m has had no power_prices for 1d 7h 0m 0s.
              runbook: docs/operate/runbook.md#brokerdfeedstale

  - name: A site lacks its price; an instance that lost the market does not count
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x60
      - series: brokerd_power_price_is_overdue{market="m", instance="a", site="east"}
        values: 0x9 1x20
      - series: brokerd_ready{market="m", instance="b"}
        values: 0x30
      - series: brokerd_power_price_is_overdue{market="m", instance="b", site="east"}
        values: 1x30
    alert_rule_test:
      - {eval_time: 14m, alertname: BrokerdPowerPriceMissing}
      - eval_time: 16m
        alertname: BrokerdPowerPriceMissing
        exp_alerts:
          - exp_labels: {market: m, site: east, severity: warning}
            exp_annotations:
              summary: m books the site east at its fallback power price.
              runbook: docs/operate/runbook.md#brokerdpowerpricemissing

  - name: Dead letters fire, also before a new instance's first scrape; a restart alone does not
    interval: 1m
    input_series:
      - series: brokerd_dead_letters_total{market="m", instance="a"}
        values: 0x9 4x19 0x9 stale
      - series: brokerd_dead_letters_total{market="m", instance="b"}
        values: _x41 1x30
    alert_rule_test:
      - {eval_time: 9m, alertname: BrokerdDeadLetters}
      - eval_time: 11m
        alertname: BrokerdDeadLetters
        exp_alerts:
          - exp_labels: {market: m, severity: warning}
            exp_annotations:
              summary: m could not use some of its input.
              runbook: docs/operate/runbook.md#brokerddeadletters
      - {eval_time: 32m, alertname: BrokerdDeadLetters}
      - eval_time: 42m
        alertname: BrokerdDeadLetters
        exp_alerts:
          - exp_labels: {market: m, severity: warning}
            exp_annotations:
              summary: m could not use some of its input.
              runbook: docs/operate/runbook.md#brokerddeadletters
      - {eval_time: 60m, alertname: BrokerdDeadLetters}

  - name: A misspelt field fires from its first job, and until none has come for a while
    interval: 1m
    input_series:
      - series: brokerd_near_misses_total{market="m", instance="a", field="deadline"}
        values: _x10 1x30
    alert_rule_test:
      - {eval_time: 9m, alertname: BrokerdMisspeltJobs}
      - eval_time: 11m
        alertname: BrokerdMisspeltJobs
        exp_alerts:
          - exp_labels: {market: m, field: deadline, severity: warning}
            exp_annotations:
              summary: m gets jobs that seem to misspell deadline.
              runbook: docs/operate/runbook.md#brokerdmisspeltjobs
      - {eval_time: 30m, alertname: BrokerdMisspeltJobs}

  - name: Input stalls behind a long transaction, but not a short one or on an instance that has lost the market
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x30
      - series: brokerd_input_stalled_seconds{market="m", instance="a", topic="m.jobs"}
        values: 0x4 60 0x4 60+60x9 0x9
      - series: brokerd_ready{market="m", instance="b"}
        values: 0x30
      - series: brokerd_input_stalled_seconds{market="m", instance="b", topic="m.jobs"}
        values: 900x30
    alert_rule_test:
      - {eval_time: 5m, alertname: BrokerdInputStalled}
      - eval_time: 13m
        alertname: BrokerdInputStalled
        exp_alerts:
          - exp_labels: {market: m, topic: m.jobs, severity: critical}
            exp_annotations:
              summary: m has been unable to read m.jobs for 3m 0s.
              runbook: docs/operate/runbook.md#brokerdinputstalled
      - {eval_time: 22m, alertname: BrokerdInputStalled}

  - name: Jobs at risk in a single scrape fire at once
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x60
      - series: brokerd_jobs_at_risk{market="m", instance="a"}
        values: 0x9 3 0x20
    alert_rule_test:
      - {eval_time: 9m, alertname: BrokerdJobsAtRisk}
      - eval_time: 10m
        alertname: BrokerdJobsAtRisk
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: 3 admitted jobs of m may find no VMs in time.
              runbook: docs/operate/runbook.md#brokerdjobsatrisk
      - {eval_time: 16m, alertname: BrokerdJobsAtRisk}

  - name: Old drops are not news after a move, but new ones are
    interval: 1m
    input_series:
      - series: brokerd_jobs_total{market="m", instance="a", outcome="dropped"}
        values: 5x19 stale
      - series: brokerd_jobs_total{market="m", instance="b", outcome="dropped"}
        values: _x21 5x8 7x30
    alert_rule_test:
      - {eval_time: 5m, alertname: BrokerdJobsDropped}
      - {eval_time: 25m, alertname: BrokerdJobsDropped}
      - eval_time: 31m
        alertname: BrokerdJobsDropped
        exp_alerts:
          - exp_labels: {market: m, severity: warning}
            exp_annotations:
              summary: m dropped 2 admitted jobs in 15 minutes.
              runbook: docs/operate/runbook.md#brokerdjobsdropped
      - {eval_time: 50m, alertname: BrokerdJobsDropped}

  - name: One refused launch is routine, and refusals that go on through a move are not
    interval: 1m
    input_series:
      - series: brokerd_launches_refused_total{market="m", instance="a", instance_type="vm"}
        values: 0x19 3x39 4+1x9 stale
      - series: brokerd_launches_refused_total{market="m", instance="b", instance_type="vm"}
        values: _x70 14+1x29 43x30
    alert_rule_test:
      - {eval_time: 30m, alertname: BrokerdLaunchesRefused}
      - {eval_time: 55m, alertname: BrokerdLaunchesRefused}
      - eval_time: 91m
        alertname: BrokerdLaunchesRefused
        exp_alerts:
          - exp_labels: {market: m, instance_type: vm, severity: warning}
            exp_annotations:
              summary: "m keeps failing to launch vm: 15 VMs in 15 minutes."
              runbook: docs/operate/runbook.md#brokerdlaunchesrefused
      - {eval_time: 120m, alertname: BrokerdLaunchesRefused}

  - name: A few lost VMs are routine, in a small fleet or a large one, and a quarter of it is not
    interval: 1m
    input_series:
      - series: brokerd_lost_vms_total{market="m", instance="a", instance_type="vm"}
        values: 0x19 4x19 28x19 58x30
      - series: brokerd_vms{market="m", instance="a", instance_type="vm", option="spot"}
        values: 4x29 60x60
      - series: brokerd_vms{market="m", instance="a", instance_type="vm", option="on_demand"}
        values: 0x29 40x60
    alert_rule_test:
      - {eval_time: 21m, alertname: BrokerdVmsLost}
      - {eval_time: 41m, alertname: BrokerdVmsLost}
      - eval_time: 61m
        alertname: BrokerdVmsLost
        exp_alerts:
          - exp_labels: {market: m, instance_type: vm, severity: warning}
            exp_annotations:
              summary: m lost 30 VMs of vm in 15 minutes.
              runbook: docs/operate/runbook.md#brokerdvmslost
      - {eval_time: 80m, alertname: BrokerdVmsLost}

  - name: Jobs held back by a pause are expected, and those held back by a limit are not
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x60
      - series: brokerd_held_back_jobs{market="m", instance="a"}
        values: 4x9 0x9 2x4 0x20
      - series: brokerd_buying_paused{market="m", instance="a"}
        values: 1x9 0x40
    alert_rule_test:
      - {eval_time: 9m, alertname: BrokerdSpendingLimitBinds}
      - {eval_time: 11m, alertname: BrokerdSpendingLimitBinds}
      - eval_time: 21m
        alertname: BrokerdSpendingLimitBinds
        exp_alerts:
          - exp_labels: {market: m, severity: warning}
            exp_annotations:
              summary: A spending limit holds back 2 jobs of m.
              runbook: docs/operate/runbook.md#brokerdspendinglimitbinds
      - {eval_time: 35m, alertname: BrokerdSpendingLimitBinds}

  - name: The day's limit is nearly spent; a full hour is routine
    interval: 1m
    input_series:
      - series: brokerd_ready{market="m", instance="a"}
        values: 1x60
      - series: brokerd_spending{market="m", instance="a", limit="day"}
        values: 80x9 95x20
      - series: brokerd_spending_limit{market="m", instance="a", limit="day"}
        values: 100x30
      - series: brokerd_spending{market="m", instance="a", limit="hour"}
        values: 10x30
      - series: brokerd_spending_limit{market="m", instance="a", limit="hour"}
        values: 10x30
    alert_rule_test:
      - {eval_time: 9m, alertname: BrokerdSpendingNearLimit}
      - eval_time: 16m
        alertname: BrokerdSpendingNearLimit
        exp_alerts:
          - exp_labels: {market: m, limit: day, severity: warning}
            exp_annotations:
              summary: m has used 95% of its day limit.
              runbook: docs/operate/runbook.md#brokerdspendingnearlimit

  - name: A market in profit overall loses money for a day, while its old instance shows a better past
    interval: 5m
    input_series:
      - series: brokerd_profit{market="m", instance="a"}
        values: 500x720
      - series: brokerd_slot_timestamp_seconds{market="m", instance="a"}
        values: 0x720
      - series: brokerd_profit{market="m", instance="b"}
        values: 500+1x288 788-1x432
      - series: brokerd_slot_timestamp_seconds{market="m", instance="b"}
        values: 1+300x720
    alert_rule_test:
      - {eval_time: 24h, alertname: BrokerdLosingMoney}
      - {eval_time: 37h, alertname: BrokerdLosingMoney}
      - eval_time: 55h
        alertname: BrokerdLosingMoney
        exp_alerts:
          - exp_labels: {market: m, severity: warning}
            exp_annotations:
              summary: The profit of m over the last day is -288.00.
              runbook: docs/operate/runbook.md#brokerdlosingmoney

  - name: A new market is in the red for two hours, through a restart
    interval: 1m
    input_series:
      - series: brokerd_profit{market="m", instance="a"}
        values: -5x59 stale _ -5x70
      - series: brokerd_slot_timestamp_seconds{market="m", instance="a"}
        values: 0x59 stale _ 3600x70
    alert_rule_test:
      - {eval_time: 119m, alertname: BrokerdLosingMoney}
      - eval_time: 121m
        alertname: BrokerdLosingMoney
        exp_alerts:
          - exp_labels: {market: m, severity: warning}
            exp_annotations:
              summary: The profit of m over the last day is -5.00.
              runbook: docs/operate/runbook.md#brokerdlosingmoney

  - name: BrokerdExecutorDown fires after 5m
    interval: 1m
    input_series:
      - series: brokerd_executor_spending{market="m", instance="a"}
        values: 1x30
      - series: brokerd_executor_working{market="m", instance="a"}
        values: 1x9 0x20
    alert_rule_test:
      - {eval_time: 14m, alertname: BrokerdExecutorDown}
      - eval_time: 16m
        alertname: BrokerdExecutorDown
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: No executor is working for m, and its VMs go on costing money.
              runbook: docs/operate/runbook.md#brokerdexecutordown

  - name: BrokerdLaunchingStopped fires after 1m
    interval: 1m
    input_series:
      - series: brokerd_executor_halted{market="m", instance="a"}
        values: 0x9 1x20
    alert_rule_test:
      - {eval_time: 9m, alertname: BrokerdLaunchingStopped}
      - eval_time: 12m
        alertname: BrokerdLaunchingStopped
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: The executor of m refuses every launch.
              runbook: docs/operate/runbook.md#brokerdlaunchingstopped

  - name: BrokerdVmsLeftRunning fires after 10m
    interval: 1m
    input_series:
      - series: brokerd_executor_vms{market="m", instance="a", state="unwanted"}
        values: 0x9 2x20
    alert_rule_test:
      - {eval_time: 19m, alertname: BrokerdVmsLeftRunning}
      - eval_time: 21m
        alertname: BrokerdVmsLeftRunning
        exp_alerts:
          - exp_labels: {market: m, severity: critical}
            exp_annotations:
              summary: m has 2 VMs running that its books do not hold.
              runbook: docs/operate/runbook.md#brokerdvmsleftrunning

  - name: BrokerdReservationProposed fires after 5m
    interval: 1m
    input_series:
      - series: brokerd_executor_proposed_reservations{market="m", instance="a", instance_type="vm"}
        values: 0x9 2x20
    alert_rule_test:
      - {eval_time: 14m, alertname: BrokerdReservationProposed}
      - eval_time: 16m
        alertname: BrokerdReservationProposed
        exp_alerts:
          - exp_labels: {market: m, severity: warning}
            exp_annotations:
              summary: The policy of m proposes 2 reservations.
              runbook: docs/operate/runbook.md#brokerdreservationproposed
