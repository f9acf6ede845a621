"""What each dashboard shows. Run this module to write `dashboards/*.json`."""

import json
from pathlib import Path

from grafana import queries
from grafana.panels import chart, colours, dashboard, heading, stat
from grafana.queries import (
    change,
    counted,
    current,
    per_hour,
    per_second,
    series,
    share_of_paid_time,
    step_time,
)

FOLDER = Path(__file__).parent / "dashboards"

_GAIN = colours("red", green=0)
_TROUBLE = colours("green", red=1)
_NO_SHADOWS = "No shadow policies"
_NO_SITES = "No own sites"
_NO_RENT = "No rented VMs"
_NO_MACHINES = "No machines"
_NO_EXECUTOR = "No executor"
_RATE = "By the market's own clock, averaged over the last ${window} s."
_COUNT = "Counted over the last ${window} s."
_BY_OPTION = "{{instance_type}} {{option}}"

# fmt: off
TOP_ROW = (
    stat("Profit so far ($currency)", "Revenue less every cost since the market began.",
         "short", current("profit"), _GAIN),
    stat("Profit per hour ($currency)", f"Revenue is booked when a job ends. {_RATE}",
         "short", per_hour("profit"), _GAIN, empty="No recent step"),
    stat("State", "Stalled means that a step is more than two minutes overdue.",
         "none", queries.STATE, colours("green", orange=1, red=2), words=queries.STATES),
    stat("Alerts firing", "This market's alerts. The health dashboard names them.",
         "short", f"count({queries.FIRING}) or 0 * max({series('ready')})", _TROUBLE),
    stat("Jobs at risk", "Admitted jobs, due at the next boundary, that may find no VMs.",
         "short", current("jobs_at_risk"), _TROUBLE),
    stat("Policy", "The policy that decided the last step.",
         "none", current("market_info", "policy"), label="policy"),
)

BUSINESS = dashboard(
    "business", "Business", "Profit, costs, shadow policies, spending limits and prices.",
    TOP_ROW,
    heading("Money"),
    [
        chart("Running totals ($currency)", "The ledger's totals since the market began.", "short",
              {"revenue": current("revenue_total"), "cost": f"sum({current('cost', 'kind')})",
               "profit": current("profit")}),
        chart("Earnings per hour ($currency)", _RATE, "short",
              {"revenue": per_hour("revenue_total"), "cost": per_hour("cost"),
               "profit": per_hour("profit")}),
    ],
    [
        chart("Cost so far by kind ($currency)", "Negative power prices and refunds lower it.",
              "short", {"{{kind}}": current("cost", "kind")}, stacked=True),
        chart("Cost per hour by kind ($currency)", _RATE, "short",
              {"{{kind}}": per_hour("cost", "kind")}, stacked=True),
    ],
    heading("Shadow policies"),
    [
        chart("Advantage over the active policy ($currency)",
              "Above zero, the shadow would have earned more over the same events.", "short",
              {"{{policy}}": current("shadow_advantage", "policy")}, empty=_NO_SHADOWS),
        chart("Shadow profit ($currency)", "What each would have earned since it began.", "short",
              {"{{policy}}": current("shadow_profit", "policy")}, empty=_NO_SHADOWS),
        chart("Shadow revenue and cost ($currency)", "The two sides of that profit.", "short",
              {"{{policy}} revenue": current("shadow_revenue_total", "policy"),
               "{{policy}} cost": f"sum by (policy) ({current('shadow_cost', 'policy, kind')})"},
              empty=_NO_SHADOWS),
    ],
    heading("Spending limits"),
    [
        chart("Spending ($currency)",
              "Rent booked in this UTC hour and day, and the reservation commitment. A slot's rent "
              "is booked at its end, so a period no longer than a slot shows 0.",
              "short", {"{{limit}}": current("spending", "limit")}),
        chart("Share of each limit used",
              "A limit can bind below 100%, as a job must fit to its end. The hourly one is "
              "averaged over the last ${window} s.", "percentunit",
              {"hour": queries.HOURLY_LIMIT_USED, "{{limit}}": queries.OTHER_LIMITS_USED},
              empty="No spending limits"),
        chart("Jobs held back", "Starts that a spending limit or a pause has put off.", "short",
              {"jobs": current("held_back_jobs")}),
    ],
    heading("Prices"),
    [
        chart("Buying ($currency per VM-hour)", "The lowest spot price, and on-demand.", "short",
              {"{{instance_type}} spot": current("spot_price_per_hour", "instance_type"),
               "{{instance_type}} on-demand": current("on_demand_price_per_hour", "instance_type")},
              empty=_NO_RENT),
        chart("Selling ($currency per VM-hour)", "List prices, and any that the policy posts.",
              "short",
              {"{{instance_type}} list": current("list_price_per_hour", "instance_type"),
               "{{instance_type}} posted {{site}}":
               current("posted_price_per_hour", "instance_type, site")}),
        chart("Power ($currency per MWh)", "The price booked for each site's last slot.", "short",
              {"{{site}}": current("power_price_per_mwh", "site")}, empty=_NO_SITES),
    ],
)

CAPACITY = dashboard(
    "capacity", "Queues and capacity", "Waiting work, rented VMs, waste, own sites and decisions.",
    TOP_ROW,
    heading("Queues"),
    [
        chart("Open and waiting jobs", "Open jobs have not ended; waiting ones have no place yet.",
              "short", {"open": current("open_jobs"),
                        "{{instance_type}} waiting": current("waiting_jobs", "instance_type")}),
        chart("Backlog (VM-hours)", "The work of the waiting jobs.", "short",
              {"{{instance_type}}": f"{current('backlog_vm_seconds', 'instance_type')} / 3600"},
              stacked=True),
        chart("Delay queue", "The Lyapunov policy's Z: it grows while work waits, and forces it.",
              "short", {"{{instance_type}}": current("delay_queue", "instance_type")},
              empty="This policy has no delay queue"),
    ],
    [
        chart("Jobs per hour", f"Submitted, ended in each way, and started late. {_RATE}", "short",
              {"{{outcome}}": per_hour("jobs_total", "outcome")}),
        chart("Wait before the start",
              "The mean of the jobs that started in the last ${window} s, and the longest ever.",
              "s", {"mean": f"{change('job_wait_seconds_total')}"
                            f" / clamp_min({change('started_jobs_total')}, 1)",
                    "longest": current("longest_job_wait_seconds")}),
    ],
    heading("Rented VMs"),
    [
        chart("VMs held", "By instance type and purchase option.", "short",
              {_BY_OPTION: current("vms", "instance_type, option")}, stacked=True, empty=_NO_RENT),
        chart("Utilisation by purchase option",
              "Jobs count against reserved VMs first, then spot. It is 0 where none are held.",
              "percentunit",
              {"{{option}}": f"sum by (option) ({current('busy_vms', 'instance_type, option')})"
               f" / clamp_min(sum by (option) ({current('vms', 'instance_type, option')}), 1)"},
              empty=_NO_RENT),
        chart("Idle paid VMs", f"VMs that were paid for and ran no job. {_RATE}", "short",
              {"{{instance_type}}": per_second("idle_paid_vm_seconds_total", "instance_type")},
              stacked=True, empty=_NO_RENT),
    ],
    heading("Machines"),
    [
        chart("Wasted share of the paid VM time",
              "Since the market began. Each part is booked when it ends.", "percentunit",
              {"booting": share_of_paid_time("booting"), "idle": share_of_paid_time("idle_paid"),
               "setup": share_of_paid_time("setup"), "lost work": share_of_paid_time("lost_work")},
              stacked=True, empty=_NO_MACHINES),
        chart("VMs booting", "Bought and paid for, and not yet ready.", "short",
              {"{{instance_type}}": current("booting_vms", "instance_type")},
              stacked=True, empty=_NO_MACHINES),
        chart("Launches refused and VMs lost, per hour", _RATE, "short",
              {"{{instance_type}} refused": per_hour("launches_refused_total", "instance_type"),
               "{{instance_type}} lost": per_hour("lost_vms_total", "instance_type")},
              empty=_NO_MACHINES),
    ],
    heading("Own sites"),
    [
        chart("Utilisation by site", "The share of each resource in use.", "percentunit",
              {"{{site}} {{resource}}": current("site_utilisation_ratio", "site, resource")},
              empty=_NO_SITES),
        chart("Active servers", "Servers that are switched on and draw power.", "short",
              {"{{site}}": current("active_servers", "site")}, stacked=True, empty=_NO_SITES),
    ],
    heading("The policy"),
    [
        chart("Decisions by reason", _COUNT, "short",
              {"{{type}}: {{reason}}": counted("decisions_total", "type, reason")},
              empty="No decisions yet"),
        chart("Plan gap", "How far from optimal the plan in force can be.", "percentunit",
              {"gap": current("plan_gap_ratio")}, empty="This policy makes no plan"),
        chart("The policy's own figures", "Its page in the manual explains each.", "short",
              {"{{name}} {{instance_type}}": current("policy_figure", "name, instance_type")},
              empty="This policy reports none"),
    ],
)

HEALTH = dashboard(
    "health", "Daemon health", "Alerts, steps, feeds, bad input and recoveries.",
    TOP_ROW,
    heading("Is it running?"),
    [
        chart("Alerts", "1 while an alert fires. See docs/operate/runbook.md.", "short",
              {"{{alertname}}": f"max by (alertname) ({queries.FIRING})"},
              stacked=True, empty="No alert has fired"),
        chart("Ready, by instance", "Shows restarts, and moves between instances.", "bool_yes_no",
              {"{{instance}}": f"max by (instance) ({series('ready')})"}),
    ],
    heading("Steps"),
    [
        chart("Time since the last step", "On the wall clock it rises to one slot and starts over.",
              "s", {"since the last step": queries.SINCE_LAST_STEP,
                    "slot": current("slot_length_seconds")}),
        chart("Step time", "To decide and commit a step, over the last ${window} s.", "s",
              {"median": step_time(0.5), "99th percentile": step_time(0.99)}),
        chart("Shadow lag", "How far each shadow is behind the active policy, in market time.", "s",
              {"{{policy}}": current("shadow_lag_seconds", "policy")}, empty=_NO_SHADOWS),
    ],
    [
        chart("Fallbacks", f"Slots that the baseline decided for a failing policy. {_COUNT}",
              "short", {"{{cause}}": counted("fallbacks_total", "cause")}, stacked=True),
        chart("Outages", f"Boundaries missed, and recoveries from a failure of Kafka. {_COUNT}",
              "short", {"missed slots": counted("missed_slots_total"),
                        "recoveries": counted("recoveries_total")}),
    ],
    heading("Input"),
    [
        chart("Events", f"Valid input events. {_COUNT}", "short",
              {"events": counted("events_total")}),
        chart("Late and unusable events", f"Late ones join the next step. {_COUNT}", "short",
              {"late": counted("late_events_total"),
               "dead letters": counted("dead_letters_total"),
               "misspelt {{field}}": counted("near_misses_total", "field")}),
        chart("Stalled input", "How long input that exists has been unreadable.", "s",
              {"{{topic}}": current("input_stalled_seconds", "topic")}),
    ],
    [
        chart("Consumer lag", "Input offsets not yet fetched, committed or not.", "short",
              {"{{topic}}": current("consumer_lag_records", "topic")}),
        chart("Feed age", "The age of each feed's newest event at the last step.", "s",
              {"{{feed}}": current("feed_age_seconds", "feed")}, empty="No events yet"),
        chart("Power price missing", "Yes while a site is booked at its fallback price.",
              "bool_yes_no", {"{{site}}": current("power_price_is_fallback", "site")},
              empty=_NO_SITES),
    ],
    heading("The executor"),
    [
        chart("VMs in the cloud", "Unwanted ones are not in the books, and have not been ended.",
              "short", {"{{state}}": f"max by (state) ({series('executor_vms')})",
                        "cap": f"max({series('executor_max_vms')})"}, empty=_NO_EXECUTOR),
        chart("Launches by outcome", f"Two copies may both count a launch. {_COUNT}", "short",
              {"{{outcome}}": counted("executor_launches_total", "outcome")},
              stacked=True, empty=_NO_EXECUTOR),
        chart("Executor's failed calls", f"To Kafka or the cloud. Each is repeated. {_COUNT}",
              "short", {"{{task}}": counted("executor_errors_total", "task")},
              stacked=True, empty=_NO_EXECUTOR),
    ],
)
# fmt: on


def files() -> dict[str, str]:
    """Give each dashboard's text by its file name."""
    return {
        f"{each['uid'].removeprefix('brokerd-')}.json": json.dumps(each, indent=2) + "\n"
        for each in (BUSINESS, CAPACITY, HEALTH)
    }


if __name__ == "__main__":
    for name, text in files().items():
        (FOLDER / name).write_text(text)
