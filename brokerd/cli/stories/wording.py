"""Put a job's records into words."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from brokerd.cli.stories.search import Story
from brokerd.config.plugins import policy_class
from brokerd.engine.reasons import REASONS
from streams.errors import InputError
from streams.records import AnyDecision
from streams.times import format_duration, format_time, parse_time

_ENDED_AS = {
    "reject": "rejected",
    "complete": "completed",
    "cancel": "cancelled",
    "drop": "dropped after it was admitted",
}
_AMOUNTS = {
    "revenue": "{} charged",
    "penalty": "{} owed to the customer",
    "price": "{} expected",
    "amount": "{} quoted",
}
_VMS_SHOWN = 8


def told(job_id: str, story: Story, currency: str) -> Iterator[str]:
    """Yield the story's lines: how the job stands, each of its records, and any remarks."""
    for label, text in [("Job", job_id), *_facts(story, currency)]:
        yield f"{label:<9} {text}"
    if story.records:
        yield ""
    for record in story.records:
        lead = f"{record['time']}  {record['type']:<8}  "
        yield lead + _why(record)
        if text := _details(record, currency):
            yield " " * len(lead) + text
    for remark in _remarks(story):
        yield from ("", remark)


def _facts(story: Story, currency: str) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each thing that is known of the job as it stands."""
    records, request = story.records, story.request
    customers = [request and request.customer, *(record.get("customer") for record in records)]
    if customer := next(filter(None, customers), None):
        yield "Customer", customer
    if request:
        amounts = ", ".join(f"{n:g} {name}" for name, n in (request.resources or {}).items())
        asked = f"{request.count:,} x {request.instance_type or f'any type with {amounts}'}"
        when = format_time(request.time.timestamp())
        yield "Request", f"{asked} for {format_duration(request.duration)}, at {when}"
    steps = [record for record in records if record["type"] != "quote"]
    yield "State", _state(story, steps)
    if steps and steps[-1]["type"] not in ("admit", "run", "complete"):
        yield "Why", _why(steps[-1])
    if story.was_invalid:
        yield "Cause", records[-1]["cause"]
    if amount := next(filter(None, (_amount(r, currency) for r in reversed(records))), None):
        yield "Price", amount
    if runs := _runs_now(story, steps) or _last_runs(steps):
        yield "VMs", "; ".join(_vms(run, len(run.get("vms", ()))) for run in runs)
    if not story.has_ended and story.now_s is not None:
        yield "As of", f"{format_time(story.now_s)}, the market's last step"


def _remarks(story: Story) -> Iterator[str]:
    if story.may_lack_its_start:
        yield f"{expiry(story)}, so the story may be incomplete."
    if story.refusal and not story.was_invalid:
        yield f"Another request with this id was not used: {story.refusal}"
    for miss in story.request.near_misses if story.request else ():
        yield f"In its request, {miss}."
    if story.earlier_jobs:
        yield f"This is the latest of {story.earlier_jobs + 1:,} jobs with this id."


def expiry(story: Story) -> str:
    assert story.kept_from_s is not None
    return f"Records from before {format_time(story.kept_from_s)} have expired"


def _why(record: AnyDecision) -> str:
    """Give a record's reason, with its meaning unless its policy is not installed here."""
    reason = record["reason"]
    meaning = REASONS.get(reason)
    with suppress(InputError):
        meaning = policy_class(record["policy"]).reasons.get(reason, meaning)
    return f"{meaning} ({reason})" if meaning else reason


def _details(record: AnyDecision, currency: str) -> str:
    if record["type"] == "run":
        return f"{_vms(record, _VMS_SHOWN)}, {_until(record)}"
    return ", ".join(filter(None, [_amount(record, currency), *_starts(record)]))


def _state(story: Story, steps: Sequence[AnyDecision]) -> str:
    if not steps:
        return _unanswered(story)
    last = steps[-1]
    if story.has_ended:
        return f"{_ENDED_AS[last['type']]}, at {last['time']}"
    if runs := _runs_now(story, steps):
        return f"running, {_until(max(runs, key=lambda run: parse_time(run['until'])))}"
    kinds = {step["type"] for step in steps}
    if last["type"] == "run":
        return "paused until its next booked stretch"
    if kinds & {"run", "stop"}:
        state = "stopped, and waiting to run again"
    else:
        state = "admitted, and waiting to start" if "admit" in kinds else "waiting to be admitted"
    return "; ".join([state, *_starts(last)])


def _unanswered(story: Story) -> str:
    assert story.request
    if story.may_lack_its_start:
        return "unknown: still waiting to be admitted, or its records have expired"
    if story.now_s is None or story.request.time.timestamp() > story.now_s:
        return "submitted; the market has not reached it yet"
    return "submitted, and neither admitted nor rejected yet"


def _runs_now(story: Story, steps: Sequence[AnyDecision]) -> list[AnyDecision]:
    """Give the runs that go on. On named VMs, one does so even past its `until`."""
    runs: list[AnyDecision] = []
    for step in steps:
        if step["type"] == "run":
            if "vms" in step or parse_time(step["until"]) > (story.now_s or 0):
                runs.append(step)
        elif step["type"] not in ("admit", "wait"):
            runs.clear()
    return runs


def _last_runs(steps: Sequence[AnyDecision]) -> list[AnyDecision]:
    runs = [step for step in steps if step["type"] == "run"]
    return [run for run in runs if run["time"] == runs[-1]["time"]]


def _until(run: AnyDecision) -> str:
    return f"until {'about ' if 'vms' in run else ''}{run['until']}"


def _vms(run: AnyDecision, most_shown: int) -> str:
    size, names = f"{run['count']:,} x {run['instance_type']}", run.get("vms", [])
    if not names:
        return f"{size} at site {run['site']}" if run["site"] else f"{size}, rented"
    more = f" and {len(names) - most_shown:,} more" if len(names) > most_shown else ""
    return f"{size} ({', '.join(names[:most_shown])}{more})"


def _starts(record: AnyDecision) -> Iterator[str]:
    if "start" in record:
        yield f"expected to start at {record['start']}"
    if "start_by" in record:
        yield f"may wait until {record['start_by']}"


def _amount(record: AnyDecision, currency: str) -> str | None:
    for name, wording in _AMOUNTS.items():
        if name in record:
            # A short job costs less than a cent.
            whole, _, fraction = f"{record[name]:,.6f}".partition(".")
            return wording.format(f"{whole}.{fraction.rstrip('0'):0<2} {currency}")
    return None
