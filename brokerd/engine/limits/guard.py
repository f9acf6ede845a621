"""Promise only what the limits can carry, and keep each promise's VMs and money set aside.

A job is *assured* once that is done for it. One that waits is assured of rented VMs in its last
slot. Only a lost VM, an outage, a pause or a tighter limit takes an assurance away.
"""

import math
from collections.abc import Iterable, KeysView, Mapping
from operator import countOf

from msgspec.structs import replace

from brokerd.config import Config
from brokerd.engine.core import Core
from brokerd.engine.fleet.interface import NO_CLAIM, Claim, RentedFleet
from brokerd.engine.jobs.book import JobBook
from brokerd.engine.jobs.effort import with_effort
from brokerd.engine.jobs.states import UNDER_WAY
from brokerd.engine.limits.allowance import Allowance, Change, Shortfall, Sources
from brokerd.engine.limits.claims import Claims
from brokerd.engine.money.reservations import Reservations
from policies import UNLIMITED, Budget, Job, Place, Rent

# Once this many jobs in a row do not fit, the rest of a long queue is not tried.
_MAX_MISFITS = 32


class Guard:
    def __init__(
        self,
        config: Config,
        core: Core,
        jobs: JobBook,
        fleet: RentedFleet,
        reservations: Reservations,
    ) -> None:
        self._market = market = config.as_market
        self._core, self._jobs, self._fleet, self._reservations = core, jobs, fleet, reservations
        self._sources = Sources(market, config.rent_limits, core.ledger, reservations, fleet)
        self._max_commitment = config.spending.max_reservation_commitment
        self._rentable = {name for name, kind in market.instance_types.items() if kind.rentable}
        self._capped = {
            n for n in self._rentable if market.instance_types[n].max_on_demand < UNLIMITED
        }
        self._configured_limits = _limits_in(config)
        self._claims: Claims | None = None
        self._left: Allowance | None = None
        self._for_types: Allowance | None = None
        self._shortfalls: dict[str, Shortfall] = {}

    def shortfall_of(self, job: Job) -> Shortfall | None:
        """Tell which limit has stood in a job's way at this boundary."""
        return self._shortfalls.get(job.id)

    def held_up(self) -> KeysView[str]:
        """Name the jobs that have a shortfall."""
        return self._shortfalls.keys()

    def count_held_back(self) -> int:
        return len(self._shortfalls) - countOf(self._shortfalls.values(), "no_capacity")

    def count_at_risk(self) -> int:
        """Count the unassured jobs whose turn comes at the next boundary."""
        jobs = self._jobs
        return len(self.unassured(jobs.turning_at(jobs.slot + 1))) if self._limited_types() else 0

    def unassured(self, job_ids: Iterable[str]) -> list[Job]:
        """Pick the admitted jobs that the limits may yet keep from running."""
        limited, jobs = self._limited_types(), self._jobs.open
        if not limited:
            return []
        found = (jobs[job_id] for job_id in job_ids if job_id in jobs)
        doubted = (job for job in found if _is_in_doubt(job) and job.instance_type in limited)
        return sorted(doubted, key=_urgency)

    def budgets(self, slots: int) -> list[Budget]:
        return self._allowance().budgets(slots) if self._is_rationed() else []

    def begin_decision(self) -> None:
        """Assure the promises in doubt, as far as the limits now allow."""
        core, jobs = self._core, self._jobs
        self._shortfalls, self._left, self._for_types = {}, None, None
        limits = self._configured_limits | ({"buying": 0.0} if core.buying_paused else {})
        if limits == core.limits and not self._limited_types():
            return
        candidates = jobs.changed | jobs.turning_at(jobs.slot)
        if limits != core.limits:
            before = core.limits or {}
            if any(limit < before.get(key, math.inf) for key, limit in limits.items()):
                jobs.set_assured([job for job in jobs.open.values() if job.assured], False)
            core.limits, candidates = limits, set(jobs.open)
        if doubted := self.unassured(candidates):
            claims = self._caught_up()
            misfits = self._take({j.id: _change(claims, j, claims.if_assured(j)) for j in doubted})
            jobs.set_assured([job for job in doubted if job.id not in misfits], True)
            turning = jobs.turning_at(jobs.slot)
            self._shortfalls = {id_: cause for id_, cause in misfits.items() if id_ in turning}
            hit = (job for job in doubted if job.id in misfits and job.first_slot == jobs.slot)
            self._restart_at_once(hit)

    def end_step(self) -> None:
        if self._claims is not None and self._limited_types():
            self._claims.catch_up()
        else:
            self._claims = None

    def affordable_reservations(self, rent: Rent) -> int:
        market, count = self._market, 0 if self._core.buying_paused else rent.count
        offer = market.instance_types[rent.instance_type].reservation
        assert offer is not None
        if self._max_commitment is not None and (fee := market.reservation_fee(offer)):
            room = self._max_commitment - self._reservations.commitment(self._jobs.slot)
            count = max(0, min(count, int(room / fee + 1e-9)))
        if count and self._is_rationed():
            count = self._allowance().reservations_within(rent.instance_type, count)
        return count

    def misfits(self, places: Mapping[str, Place], admitted_ids: Iterable[str]) -> set[str]:
        """Name the placements, and the admissions without one, that cannot be assured."""
        limited, jobs = self._limited_types(), self._jobs.open
        unplaced = [jobs[job_id] for job_id in admitted_ids if job_id not in places]
        misfits = {job.id for job in unplaced if job.instance_type not in self._rentable}
        if not limited:
            return misfits
        placed = [jobs[job_id] for job_id in places if jobs[job_id].instance_type in limited]
        unplaced = [job for job in unplaced if job.instance_type in limited]
        if not (placed or unplaced):
            return misfits
        claims = self._caught_up()
        starts = {
            job.id: _change(claims, job, claims.if_placed(job, places[job.id].stretches))
            for job in sorted(placed, key=lambda job: job.due)
        }
        moves = {job_id: starts.pop(job_id) for job_id in list(starts) if jobs[job_id].admitted}
        waits = {job.id: _change(claims, job, claims.if_assured(job)) for job in unplaced}
        found = self._take(moves, starts, waits)
        for job_id in places:
            self._shortfalls.pop(job_id, None)
        self._shortfalls |= {job_id: found[job_id] for job_id in places if job_id in found}
        return misfits | found.keys()

    def take_for_idle(self, instance_type: str, vms: int) -> bool:
        if not self._is_rationed():
            return True
        return not self._shortfalls and self._headroom().take_for_this_slot(instance_type, vms)

    def take_for_change(self, job: Job, changed: Job) -> bool:
        if job.instance_type not in self._limited_types():
            return True
        change = Change(job.instance_type, self._fleet.claim(job), self._fleet.claim(changed))
        return self._headroom().take([change]) is None

    def is_sure_of(self, job: Job) -> bool:
        """Tell whether a waiting job has a promise that the limits cannot keep it from."""
        name = job.instance_type
        is_free = name not in self._limited_types()
        return job.admitted and name in self._rentable and (job.assured or is_free)

    def take_for_type(self, job: Job, changed: Job) -> bool:
        """Carry a waiting job's assurance over to a type or, if it has none, try a start now.

        It is for use before the policy decides. What a try takes is free again by then.
        """
        name, is_sure = changed.instance_type, self.is_sure_of(job)
        if name not in self._limited_types():
            return name in self._rentable
        if self._for_types is None:
            self._for_types = self._allowance()
        assert self._claims is not None
        claims, now = self._claims, changed.run_from(self._jobs.slot)
        after = claims.if_assured(changed) if is_sure else claims.if_placed(changed, now)
        changes = _change(claims, job, NO_CLAIM), Change(name, NO_CLAIM, after)
        return self._for_types.take(changes) is None

    def _headroom(self) -> Allowance:
        """Give the allowance that the fleet draws on, once the slot's promises are made."""
        self._left = self._left or self._allowance()
        return self._left

    def _restart_at_once(self, misfits: Iterable[Job]) -> None:
        """Let a job with a deadline that has lost its spot VMs use the restart that it claimed."""
        jobs = self._jobs
        for job in () if self._core.buying_paused else misfits:
            was_on_spot = job.effort is not None and job.effort.on_spot and job.id in jobs.waiting
            if was_on_spot and job.deadline is not None:
                jobs.remove(job)
                jobs.requeue(replace(with_effort(job, on_demand_only=True), due=jobs.slot))
                jobs.set_assured([jobs.open[job.id]], True)
                self._shortfalls.pop(job.id, None)

    def _take(self, *groups: dict[str, Change]) -> dict[str, Shortfall]:
        """Fit each group in turn, as a whole or else one by one; give those that are left out."""
        groups = tuple({k: c for k, c in group.items() if c.before != c.after} for group in groups)
        if not any(groups):
            return {}
        allowance, misfits = self._allowance(), dict[str, Shortfall]()
        for group in filter(None, groups):
            if (cause := allowance.take(group.values())) is None:
                continue
            in_a_row = 0
            for job_id, change in group.items():
                shortfall = allowance.take([change]) if in_a_row < _MAX_MISFITS else cause
                in_a_row = in_a_row + 1 if shortfall else 0
                if shortfall:
                    misfits[job_id] = shortfall
        return misfits

    def _is_rationed(self) -> bool:
        return self._core.buying_paused or bool(self._sources.rent_limits)

    def _limited_types(self) -> set[str]:
        return self._rentable if self._is_rationed() else self._capped

    def _caught_up(self) -> Claims:
        if self._claims is None:
            self._claims = Claims(self._market, self._jobs, self._fleet)
        else:
            self._claims.catch_up()
        return self._claims

    def _allowance(self) -> Allowance:
        paused = self._core.buying_paused
        return Allowance(self._sources, self._caught_up(), self._jobs.slot, paused)


def _is_in_doubt(job: Job) -> bool:
    return job.admitted and not job.assured and job.state not in UNDER_WAY


def _urgency(job: Job) -> tuple[int, int]:
    return job.booked[0].start if job.booked else job.due, job.number


def _change(claims: Claims, job: Job, after: Claim) -> Change:
    return Change(job.instance_type, claims.of(job), after)


def _limits_in(config: Config) -> dict[str, float]:
    """Give all that an assurance rests on, each as a number that is tighter when it is lower."""
    limits = dict(config.rent_limits)
    for name, kind in config.as_market.instance_types.items():
        if kind.on_demand_per_hour is not None and kind.max_on_demand < UNLIMITED:
            limits[f"max_on_demand/{name}"] = kind.max_on_demand
        if kind.on_demand_per_hour is not None and config.rent_limits:
            limits[f"price/{name}"] = -kind.on_demand_per_hour
            limits[f"minimum/{name}"] = -kind.billing_minimum_s
            limits[f"increment/{name}"] = -kind.billing_increment_s
    return limits
