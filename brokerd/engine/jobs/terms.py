"""Turn a job request into terms counted in slots."""

import math

from msgspec.structs import replace

from brokerd.config import Config
from brokerd.engine.jobs.effort import due_slot, width_in_time
from brokerd.engine.jobs.screening import Screen
from policies import UNLIMITED, Bid, Effort, Job
from streams.events import CurveBid, JobRequest, StepsBid
from streams.times import HOUR_S

_PENALTY_PER_LIST_PRICE = 2
# Plans are arrays over slots, so very short slots need a bound beside `limits.horizon`.
_MAX_HORIZON_SLOTS = 1_000_000


class Terms:
    def __init__(self, config: Config) -> None:
        market = config.as_market
        self._slot_s = config.slot_s
        self._default_wait_s = config.default_max_wait
        self._horizon = min(int(config.limits.horizon // config.slot_s), _MAX_HORIZON_SLOTS)
        self._types, self._hosts = market.instance_types, market.hosts
        self._fitting = market.types_with
        self._has_machines = config.fleet == "machines"
        self._screen = Screen(config)
        most = config.spending.max_penalty_factor
        self._max_penalty_factor = math.inf if most is None else most
        self._usual_penalty_factor = min(_PENALTY_PER_LIST_PRICE, self._max_penalty_factor)

    def job_for(self, request: JobRequest, time_s: float, slot: int, number: int) -> Job | str:
        """Make the job that is first considered in `slot`, or give the reason to reject it."""
        # Every job passes through here, and branches cost less than `min` and `max`.
        if (name := request.instance_type) is None:
            return self._by_resources(request, time_s, slot, number)
        if (kind := self._types.get(name)) is None:
            return "unknown_instance_type"
        slot_s, count, duration_s = self._slot_s, request.count, request.duration
        setup_s = request.setup if self._has_machines else 0
        slots = usual_slots = fewest_slots = -int(-(duration_s + setup_s) // slot_s)
        max_count = count
        if divisible := request.divisible:
            max_count = min(request.max_count or UNLIMITED, count * slots)
            usual_slots = -(-count * slots // min(count, max_count))
            fewest_slots = -(-count * slots // max_count)
        elif self._screen.is_too_wide(kind.name, count):
            return "too_large"
        if usual_slots > self._horizon:
            return "too_long"

        wait_s, finish_by = request.max_wait, request.deadline
        if finish_by is None:
            deadline = None
            start_by = int(
                (time_s + (self._default_wait_s if wait_s is None else wait_s)) // slot_s
            )
            end_by = start_by + usual_slots
        else:
            end_by = deadline = int(finish_by.timestamp() // slot_s)
            start_by = end_by if wait_s is None else int((time_s + wait_s) // slot_s)
        if end_by > slot + self._horizon:
            end_by = slot + self._horizon
        if start_by > end_by - fewest_slots:
            start_by = end_by - fewest_slots
        if start_by < slot:
            return "terms_unmeetable"
        if divisible and self._screen.is_too_wide(
            kind.name, -(-count * slots // (end_by - slot)), spread=True
        ):
            return "too_large"
        due = start_by if start_by + usual_slots <= end_by else max(slot, end_by - usual_slots)

        # A job's price must not depend on the type that it happens to get.
        listed = kind if request.resources is None else self._fitting(request.resources.items())[0]
        list_price = listed.list_price_per_hour * count * duration_s / HOUR_S
        bid, penalty = request.bid, request.penalty
        if penalty is None:
            penalty = self._usual_penalty_factor * list_price
        elif penalty > self._max_penalty_factor * list_price:
            return "penalty_too_high"
        job = Job(
            request.id,
            kind.name,
            count,
            slots,
            time_s,
            list_price,
            Bid(list_price) if bid is None else _bid_from(bid),
            penalty,
            request.interruptible,
            divisible,
            max_count,
            first_slot=slot,
            due=due,
            start_by=start_by,
            end_by=end_by,
            deadline=deadline,
            remaining=count * slots,
            number=number,
        )
        return self._on_machines(job, request) if self._has_machines else job

    def _by_resources(
        self, request: JobRequest, time_s: float, slot: int, number: int
    ) -> Job | str:
        """Give it the first type on which its terms can be met. `TypeChoice` then looks further."""
        assert request.resources is not None
        if not self._has_machines:
            return "needs_machines"
        reasons = []
        for kind in self._fitting(request.resources.items()):
            typed = request.model_copy(update={"instance_type": kind.name})
            if not isinstance(job := self.job_for(typed, time_s, slot, number), str):
                return job
            reasons.append(job)
        return reasons[0] if reasons else "no_type_fits"

    def _on_machines(self, job: Job, request: JobRequest) -> Job | str:
        slot, boot_slots = job.first_slot, self._types[job.instance_type].boot_slots
        effort = Effort(
            request.duration,
            float(request.setup),
            request.checkpoint_every,
            boot_slots,
            is_order=request.bid is None,
            customer=request.customer,
            resources=tuple(sorted(request.resources.items())) if request.resources else (),
            promised_start=job.start_by,
            deadline_s=request.deadline.timestamp() if request.deadline else None,
        )
        job = replace(job, effort=effort)
        soonest = slot if self._hosts[job.instance_type] else slot + boot_slots
        if width_in_time(job, self._slot_s, soonest) is None:
            return "terms_unmeetable"
        return replace(job, due=due_slot(job, self._slot_s, slot))


def _bid_from(bid: float | CurveBid | StepsBid) -> Bid:
    if isinstance(bid, (float, int)):
        return Bid(bid)
    if bid.kind != "steps":
        return Bid(bid.base, bid.kind, bid.slope, bid.per)
    within_s, amounts = zip(*[(step.within, step.amount) for step in bid.steps], strict=True)
    return Bid(amounts[0], "steps", within_s=within_s, amounts=amounts)


def usual_slots_left(job: Job) -> int:
    """Count the slots that the remaining work takes at the job's usual width."""
    return -(-job.remaining // min(job.count, job.max_count))
