"""Forecast the load of the jobs that have not arrived yet, from those that have."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from policies.jobs import Job
from policies.market import Floats, Market
from policies.portfolio.lazy import Lazy
from policies.units import DAY_S, HOUR_S

_CYCLE_WINDOW_S = 28 * DAY_S
# Before anything is seen, a cycle is flat with the weight of this many observations of each phase.
_HOUR_PRIOR_S = 3 * HOUR_S
_WEEKDAY_PRIOR_S = DAY_S // 2
# The level starts from this much time without demand, so that a first burst is not taken as a rate.
_LEVEL_PRIOR_S = 4 * HOUR_S
# The share of its allowed wait over which a job's work is expected to be spread.
_WAIT_USED = 0.5
# A job is wholly patient if it may wait as long as it runs, and for at least a rush of this length.
_RUSH_S = 4 * HOUR_S
# The scale of the error: so much of a Poisson stream's deviation, plus so much of the mean.
_GANG_ERROR = 0.4
_LEVEL_ERROR = 0.15
_LEAST_ERROR = 1e-6


class Unseen(NamedTuple):
    """The load of jobs that have not arrived, by slot: logistic, with scale `error`."""

    mean: Floats
    error: Floats

    def head(self, slots: int) -> "Unseen":
        return Unseen(self.mean[:slots], self.error[:slots])

    def share(self, share: Floats) -> "Unseen":
        return Unseen(self.mean * share, self.error * np.sqrt(share) + _LEAST_ERROR)

    def beyond(self, room: Floats) -> Floats:
        """Give the load that is expected not to fit into `room`."""
        return self.error * np.logaddexp(0.0, (self.mean - room) / self.error)

    def chance_beyond(self, room: Floats) -> Floats:
        return 0.5 + 0.5 * np.tanh((self.mean - room) / (2 * self.error))


class Cycle(Struct, array_like=True):
    """Fading sums, by phase, of the demand and of the time for which it was watched."""

    amounts: list[float]
    watched_s: list[float]

    def add(self, phase: int, amount: float, slot_s: int) -> None:
        kept = math.exp(-slot_s * len(self.amounts) / _CYCLE_WINDOW_S)
        self.amounts[phase] = self.amounts[phase] * kept + amount
        self.watched_s[phase] = self.watched_s[phase] * kept + slot_s

    def factors(self, phases: Iterable[int], prior_s: float) -> list[float]:
        """Give these phases' demand as a multiple of the mean."""
        amounts, watched_s = self.amounts, self.watched_s
        if not (total := math.fsum(amounts)):
            return [1.0 for _ in phases]
        worth_s = math.fsum(watched_s) / total
        return [(amounts[i] * worth_s + prior_s) / (watched_s[i] + prior_s) for i in phases]


class Stream(Struct, array_like=True):
    """Fading sums over one type's arrivals. Widths and spans are weighted by work."""

    work: float = 0.0
    bids: float = 0.0
    widths: float = 0.0
    spans: float = 0.0
    patient_work: float = 0.0
    started_work: float = 0.0
    rented_work: float = 0.0

    def fade(self, kept: float) -> None:
        self.work *= kept
        self.bids *= kept
        self.widths *= kept
        self.spans *= kept
        self.patient_work *= kept
        self.started_work *= kept
        self.rented_work *= kept

    def load(self, arrived: Floats) -> Unseen:
        """Spread later work over its usual span. `arrived` is its running share of `work`."""
        if self.work < _LEAST_ERROR:
            return Unseen(np.zeros_like(arrived), np.full_like(arrived, _LEAST_ERROR))
        ahead, span = np.arange(float(len(arrived))), self.spans / self.work
        mean = (arrived - np.interp(ahead - span, ahead, arrived)) * (self.work / span)
        gangs = np.sqrt(np.maximum(mean, 0.0) * (self.widths / self.work))
        return Unseen(mean, _GANG_ERROR * gangs + _LEVEL_ERROR * mean + _LEAST_ERROR)


class Forecast(Struct):
    """A level for each type, times a daily and a weekly cycle that all types share."""

    slot: int | None = None
    latest_s: float = 0.0
    """When the last job that was counted had been submitted."""
    hours: Cycle = field(default_factory=lambda: Cycle([0.0] * 24, [0.0] * 24))
    weekdays: Cycle = field(default_factory=lambda: Cycle([0.0] * 7, [0.0] * 7))
    streams: dict[str, Stream] = {}
    watched_s: float = _LEVEL_PRIOR_S
    """The time behind the streams' sums, a busy hour counting for more than a quiet one."""

    def observe(self, market: Market, slot: int, arrivals: Iterable[Job], window_s: float) -> None:
        """Learn from a slot's new jobs, unless they piled up before the start or in an outage."""
        # A job that is sent back to the queue arrives again, but is no new demand.
        if jobs := [job for job in arrivals if job.submitted_s > self.latest_s]:
            self.latest_s = max(job.submitted_s for job in jobs)
        follows, self.slot = self.slot == slot - 1, slot
        if not follows:
            return
        slot_s, amount = market.slot_s, 0.0
        kept = math.exp(-slot_s / window_s)
        for stream in self.streams.values():
            stream.fade(kept)
        for job in jobs:
            stream = self.streams.get(job.instance_type) or Stream()
            self.streams[job.instance_type] = stream
            stream.work += job.work
            stream.bids += job.bid_for(job.soonest_end(slot), slot_s)
            stream.widths += job.work * job.count
            stream.spans += job.work * (job.slots + _WAIT_USED * (job.due - slot))
            patience = (job.due - slot) / max(job.slots, _RUSH_S / slot_s)
            stream.patient_work += job.work * min(max(patience, 0), 1)
            amount += job.list_price
        hour, weekday = slot * slot_s // HOUR_S % 24, slot * slot_s // DAY_S % 7
        self.hours.add(hour, amount, slot_s)
        self.weekdays.add(weekday, amount, slot_s)
        [daily] = self.hours.factors([hour], _HOUR_PRIOR_S)
        [weekly] = self.weekdays.factors([weekday], _WEEKDAY_PRIOR_S)
        self.watched_s = self.watched_s * kept + slot_s * (daily * weekly)

    def note_start(self, instance_type: str, work: int, *, rented: bool) -> None:
        if stream := self.streams.get(instance_type):
            stream.started_work += work
            stream.rented_work += work * rented

    def unseen(self, market: Market, slot: int, slots: int) -> Mapping[str, Unseen]:
        """Give, by type, the VMs that later arrivals will want in each slot from this one."""
        hours = np.arange(slot, slot + slots) * market.slot_s // HOUR_S
        daily = np.array(self.hours.factors(range(24), _HOUR_PRIOR_S))
        weekly = np.array(self.weekdays.factors(range(7), _WEEKDAY_PRIOR_S))
        arrived = (weekly[:, None] * daily).take(hours % (7 * 24)).cumsum()
        arrived = (arrived - arrived[0]) * (market.slot_s / self.watched_s)
        return Lazy(lambda name: self.streams.get(name, Stream()).load(arrived))

    def usual_vms(self, instance_type: str, slot_s: int) -> float:
        stream = self.streams.get(instance_type)
        return stream.work * slot_s / self.watched_s if stream else 0.0

    def usual_bid(self, instance_type: str) -> float:
        """Give the mean bid for one VM-slot."""
        stream = self.streams.get(instance_type)
        return stream.bids / stream.work if stream and stream.work else 0.0

    def patient_share(self, instance_type: str) -> float:
        """Give the share of the work that can wait for room."""
        stream = self.streams.get(instance_type)
        return stream.patient_work / stream.work if stream and stream.work else 0.0

    def rented_share(self, instance_type: str) -> float:
        """Give the share of the work that began on rented VMs; all, until any has begun."""
        stream = self.streams.get(instance_type)
        return stream.rented_work / stream.started_work if stream and stream.started_work else 1.0
