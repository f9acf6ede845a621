# Prometheus rules. Each has an entry in docs/operate/runbook.md, and tests in alerts.test.yml.
#
# No alert carries `instance`, so a market that moves keeps its alerts. An instance that has lost a
# market may go on showing its old figures: hence `and on (market, instance) brokerd_ready == 1`.
groups:
  - name: brokerd-daemon
    rules:
      - alert: BrokerdSlotsStalled
        # Two minutes are twice the default `limits.policy_timeout`.
        expr: |
          time() - max by (market) (brokerd_last_step_timestamp_seconds)
            > max by (market) (brokerd_slot_length_seconds) + 120
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.market }} has taken no step for {{ $value | humanizeDuration }}."
          runbook: docs/operate/runbook.md#brokerdslotsstalled

      - alert: BrokerdMarketDown
        # A replay's market goes away when it ends, so only live ones are remembered.
        expr: |
          (
            group by (market) (brokerd_ready)
            or group by (market) (last_over_time(brokerd_market_info{clock="wall"}[1d]))
          )
          unless on (market) brokerd_ready == 1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "No instance is running {{ $labels.market }}."
          runbook: docs/operate/runbook.md#brokerdmarketdown

      - alert: BrokerdAbsent
        expr: absent(brokerd_ready)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus sees no market at all.
          runbook: docs/operate/runbook.md#brokerdabsent

      - alert: BrokerdPolicyFallback
        # The second half catches what a new process counted before its first scrape.
        expr: |
          group by (market, cause) (
            increase(brokerd_fallbacks_total[15m]) > 0
            or (brokerd_fallbacks_total > 0
                unless last_over_time(brokerd_fallbacks_total[1d] offset 15m))
          )
        labels: {severity: warning}
        annotations:
          summary: "The policy of {{ $labels.market }} failed ({{ $labels.cause }}); the baseline decided."
          runbook: docs/operate/runbook.md#brokerdpolicyfallback

  - name: brokerd-input
    rules:
      - alert: BrokerdInputStalled
        # Kafka's clients give up a transaction after a minute, unless they are told otherwise.
        expr: |
          max by (market, topic) (
            brokerd_input_stalled_seconds > 90 and on (market, instance) brokerd_ready == 1
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.market }} has been unable to read {{ $labels.topic }} for {{ $value | humanizeDuration }}."
          runbook: docs/operate/runbook.md#brokerdinputstalled

      - alert: BrokerdFeedStale
        # Spot prices come only when they change, and day-ahead power prices once a day.
        expr: |
          max by (market, feed) (
            (
              brokerd_feed_age_seconds{feed="spot_prices"} > 12 * 3600
              or brokerd_feed_age_seconds{feed="power_prices"} > 30 * 3600
            )
            and on (market, instance) brokerd_ready == 1
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.market }} has had no {{ $labels.feed }} for {{ $value | humanizeDuration }}."
          runbook: docs/operate/runbook.md#brokerdfeedstale

      - alert: BrokerdPowerPriceMissing
        expr: |
          max by (market, site) (
            brokerd_power_price_is_overdue == 1 and on (market, instance) brokerd_ready == 1
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.market }} books the site {{ $labels.site }} at its fallback power price."
          runbook: docs/operate/runbook.md#brokerdpowerpricemissing

      - alert: BrokerdDeadLetters
        expr: |
          group by (market) (
            increase(brokerd_dead_letters_total[15m]) > 0
            or (brokerd_dead_letters_total > 0
                unless last_over_time(brokerd_dead_letters_total[1d] offset 15m))
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.market }} could not use some of its input."
          runbook: docs/operate/runbook.md#brokerddeadletters

      - alert: BrokerdMisspeltJobs
        expr: |
          group by (market, field) (
            increase(brokerd_near_misses_total[15m]) > 0
            or (brokerd_near_misses_total > 0
                unless last_over_time(brokerd_near_misses_total[1d] offset 15m))
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.market }} gets jobs that seem to misspell {{ $labels.field }}."
          runbook: docs/operate/runbook.md#brokerdmisspeltjobs

  - name: brokerd-machines
    rules:
      - alert: BrokerdLaunchesRefused
        # Spot launches are refused now and then. This takes half an hour with no quiet 15 minutes.
        expr: |
          max by (market, instance_type) (brokerd_launches_refused_total)
            - max by (market, instance_type) (last_over_time(brokerd_launches_refused_total[1d] offset 15m))
            > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.market }} keeps failing to launch {{ $labels.instance_type }}: {{ $value }} VMs in 15 minutes."
          runbook: docs/operate/runbook.md#brokerdlaunchesrefused

      - alert: BrokerdVmsLost
        # Spot VMs are lost as a matter of course, so it takes five, and a quarter of the fleet.
        expr: |
          max by (market, instance_type) (brokerd_lost_vms_total)
            - max by (market, instance_type) (last_over_time(brokerd_lost_vms_total[1d] offset 15m))
            >= 5
            >= sum by (market, instance_type) (
              max by (market, instance_type, option) (max_over_time(brokerd_vms[15m]))
            ) / 4
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.market }} lost {{ $value }} VMs of {{ $labels.instance_type }} in 15 minutes."
          runbook: docs/operate/runbook.md#brokerdvmslost

  - name: brokerd-business
    rules:
      - alert: BrokerdJobsAtRisk
        # No `for`: the warning comes only one slot ahead.
        expr: |
          max by (market) (
            max_over_time(brokerd_jobs_at_risk[5m]) > 0 and on (market, instance) brokerd_ready == 1
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} admitted jobs of {{ $labels.market }} may find no VMs in time."
          runbook: docs/operate/runbook.md#brokerdjobsatrisk

      - alert: BrokerdJobsDropped
        # With short slots, a job can be at risk and dropped between two scrapes.
        expr: |
          max by (market) (brokerd_jobs_total{outcome="dropped"})
            - max by (market) (last_over_time(brokerd_jobs_total{outcome="dropped"}[1d] offset 15m))
            > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.market }} dropped {{ $value }} admitted jobs in 15 minutes."
          runbook: docs/operate/runbook.md#brokerdjobsdropped

      - alert: BrokerdSpendingLimitBinds
        # A pause holds jobs back too, on purpose.
        expr: |
          max by (market) (
            max_over_time((brokerd_held_back_jobs * (1 - brokerd_buying_paused))[5m:15s]) > 0
            and on (market, instance) brokerd_ready == 1
          )
        labels: {severity: warning}
        annotations:
          summary: "A spending limit holds back {{ $value }} jobs of {{ $labels.market }}."
          runbook: docs/operate/runbook.md#brokerdspendinglimitbinds

      - alert: BrokerdSpendingNearLimit
        expr: |
          max by (market, limit) (
            brokerd_spending{limit!="hour"} / (brokerd_spending_limit > 0) > 0.9
            and on (market, instance) brokerd_ready == 1
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.market }} has used {{ $value | humanizePercentage }} of its {{ $labels.limit }} limit."
          runbook: docs/operate/runbook.md#brokerdspendingnearlimit

      - alert: BrokerdLosingMoney
        # Profit now, less that in the newest books of a day ago; a younger market started at 0.
        # Looking back 15 minutes keeps a restart from beginning the two hours again.
        expr: |
          max by (market) (
            last_over_time(brokerd_profit[15m])
            and on (market, instance)
            topk by (market) (1, last_over_time(brokerd_slot_timestamp_seconds[15m]))
          )
          - (
            max by (market) (
              last_over_time(brokerd_profit[1d] offset 1d)
              and on (market, instance)
              topk by (market) (1, last_over_time(brokerd_slot_timestamp_seconds[1d] offset 1d))
            )
            or 0 * group by (market) (last_over_time(brokerd_profit[15m]))
          ) < 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "The profit of {{ $labels.market }} over the last day is {{ $value | printf \"%.2f\" }}."
          runbook: docs/operate/runbook.md#brokerdlosingmoney

  - name: brokerd-executor
    rules:
      - alert: BrokerdExecutorDown
        expr: |
          group by (market) (last_over_time(brokerd_executor_spending[1d]) == 1)
          unless on (market) (brokerd_executor_working == 1 and brokerd_executor_spending == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No executor is working for {{ $labels.market }}, and its VMs go on costing money."
          runbook: docs/operate/runbook.md#brokerdexecutordown

      - alert: BrokerdLaunchingStopped
        expr: max by (market) (brokerd_executor_halted) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The executor of {{ $labels.market }} refuses every launch."
          runbook: docs/operate/runbook.md#brokerdlaunchingstopped

      - alert: BrokerdVmsLeftRunning
        expr: min by (market) (brokerd_executor_vms{state="unwanted"}) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.market }} has {{ $value }} VMs running that its books do not hold."
          runbook: docs/operate/runbook.md#brokerdvmsleftrunning

      - alert: BrokerdReservationProposed
        expr: sum by (market) (max by (market, instance_type) (brokerd_executor_proposed_reservations)) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The policy of {{ $labels.market }} proposes {{ $value }} reservations."
          runbook: docs/operate/runbook.md#brokerdreservationproposed
