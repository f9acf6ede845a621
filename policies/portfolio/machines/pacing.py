"""Run the jobs that can pause: wait for spot while the deadline allows, and move when it pays."""

import math

from policies.actions import Move, Source
from policies.jobs import Job, effort_of
from policies.portfolio.machines import slack
from policies.portfolio.machines.shelf import Stall
from policies.portfolio.machines.spells import band_of
from policies.portfolio.machines.turn import Turn

REASONS = {
    "spot_is_up": "Spot is to be had, and should last long enough to pay for the start.",
    "saving_slack": "On-demand VMs run it, to keep the slack for spot that may come later.",
    "cheaper_vms": "The saving on the new VMs is expected to beat the cost of the restart.",
}

# A shorter job is not worth a plan for its pauses.
_LEAST_CHANGEOVERS = 8
# Where room is short for our own limit, spot counts as having been away for this long.
_CROWDED_H = 1.0


class Pacing:
    def __init__(self, turn: Turn) -> None:
        self._turn, self._boot_slots = turn, turn.kind.boot_slots
        self._spells = turn.memory.anywhere
        self._rules: dict[tuple[int, int, int, int], tuple[slack.Rule, int]] = {}
        self._unreserved = turn.yard.held_on_demand - turn.yard.idle_on_demand - turn.fleet.reserved
        """The on-demand VMs in use, less the reservations."""
        self._moved: set[str] = set()

    def takes(self, job: Job) -> bool:
        """Tell whether a waiting job's start is a matter of its slack."""
        return (
            job.interruptible
            and job.deadline is not None
            and self._spells is not None
            and job.count <= min(self._turn.kind.max_spot, job.max_count)
            and job.bid.kind == "flat"
            and job.slots >= _LEAST_CHANGEOVERS * self._changeover(job)
            and (job.admitted or job.id in self._turn.admitted)
        )

    def serve(self, job: Job) -> None:
        turn, shelf = self._turn, self._turn.shelf
        run_slots = job.remaining // job.count
        # The engine starts a job one boot before it has to.
        spare = job.end_by - turn.slot - run_slots - 2 * self._boot_slots
        offer = None
        if shelf.stalls and shelf.spot_vms() >= job.count and turn.view.may_use_spot(job):
            offer = shelf.best_offer(job, job.count, run_slots)
        rule, step = self._rule(job)
        work = (run_slots - effort_of(job).setup_s / turn.view.market.slot_s) / step
        is_up = offer is not None and offer.stall.is_up
        choice = rule.choice(work, spare / step, self._band(is_up=is_up), is_up=is_up)
        if choice == "wait" and offer and not is_up:
            # Without a capacity feed, only a launch can tell that spot is back.
            choice = "spot"
        if choice == "wait" and job.due <= turn.slot:
            choice = "spot" if offer else "on_demand"
        if shelf.free_of_charge >= job.count:
            turn.start(job, Source(0), "cheap_room")
        elif choice == "spot" and offer:
            turn.start(job, Source(job.count, offer.stall.zone), "spot_is_up")
        elif choice == "on_demand":
            turn.start(job, Source(0), "saving_slack")

    def move_running(self) -> None:
        turn = self._turn
        if self._unreserved < 0 and any(zone.held > zone.idle for zone in turn.yard.zones):
            self._fill_reservations()
        if not self._spells or not self._has_cheaper_room():
            return
        for job, source in turn.holders.interruptible():
            width = job.running[0].count
            is_reserved = source.spot_vms < width and self._unreserved <= 0
            may_move = job.state == "running" and job.id not in self._moved
            if may_move and not is_reserved:
                self._move_if_it_pays(job, source, width)

    def _fill_reservations(self) -> None:
        """Move long jobs from spot to the reservations that no waiting job has taken."""
        turn, shelf = self._turn, self._turn.shelf
        for job, source in turn.holders.interruptible():
            width = job.running[0].count
            fits = 0 < source.spot_vms <= width <= min(-self._unreserved, shelf.free_of_charge)
            if not (fits and job.state == "running"):
                continue
            slots_left, changeover = turn.slots_left(job), self._changeover(job)
            spare = job.end_by - job.running[0].end - changeover
            if slots_left >= _LEAST_CHANGEOVERS * changeover and (
                job.deadline is None or spare >= self._slack_to_keep(job, slots_left)
            ):
                turn.actions.append(Move(job.id, None, "cheaper_vms"))
                shelf.take(width, Source(0))
                self._moved.add(job.id)

    def _has_cheaper_room(self) -> bool:
        turn, zones = self._turn, self._turn.yard.zones
        cheapest = next((zone.price_per_hour for zone in zones if zone.room or zone.idle), None)
        if cheapest is None or not (turn.yard.spot_room or any(zone.idle for zone in zones)):
            return False
        in_use = [zone for zone in zones if zone.held > zone.idle]
        has_on_demand = turn.fleet.busy > sum(zone.held - zone.idle for zone in in_use)
        return has_on_demand or any(zone.price_per_hour > cheapest for zone in in_use)

    def _move_if_it_pays(self, job: Job, source: Source, width: int) -> None:
        turn, shelf = self._turn, self._turn.shelf
        here = shelf.stalls.get(source.zone or "") if source.spot_vms == width else None
        if here and here.price <= next(iter(shelf.stalls.values())).price:
            return
        spare = job.end_by - job.running[0].end - self._changeover(job) - self._boot_slots
        if job.deadline is not None and spare < 1:
            return
        slots_left = turn.slots_left(job)
        offer = shelf.best_offer(job, width, slots_left)
        if offer is None or offer.stall is here or shelf.vms_in(offer.stall) < width:
            return
        on_demand = width - source.spot_vms
        # A job moves whole, so it gives up the VMs that reservations cover too.
        if (
            min(on_demand, max(0, self._unreserved)) * shelf.on_demand
            < on_demand * offer.stall.price
        ):
            return
        if here is None and self.takes(job):
            rule, step = self._rule(job)
            band = self._band(is_up=True) if offer.stall.is_up else 1
            pays = rule.should_move(slots_left / step, (spare + self._boot_slots) / step, band)
        else:
            pays = self._saves(job, source, here, offer.stall, slots_left)
            pays &= job.deadline is None or spare >= self._slack_to_keep(job, slots_left)
        if pays:
            turn.actions.append(Move(job.id, offer.stall.zone, "cheaper_vms"))
            shelf.take(width, Source(width, offer.stall.zone))
            self._unreserved -= on_demand

    def _saves(self, job: Job, source: Source, here: Stall | None, to: Stall, slots: int) -> bool:
        turn, shelf, width = self._turn, self._turn.shelf, job.running[0].count
        hours = slots * turn.slot_h
        if here:
            price = here.price * shelf.risk(job, here, width, hours)
        else:
            price = shelf.on_demand + (to.price - shelf.on_demand) * source.spot_vms / width
        saving = price - to.price * shelf.risk(job, to, width, hours)
        lasts_h = shelf.lifetime(to, width, hours)[1]
        if here:
            lasts_h = min(lasts_h, shelf.lifetime(here, width, hours)[1])
        return saving * lasts_h / turn.slot_h > to.price * self._changeover(job)

    def _slack_to_keep(self, job: Job, slots_left: int) -> float:
        """Give half of the job's first slack, in proportion to the work that is left."""
        return self._first_slack(job) * slots_left / job.slots / 2

    def _first_slack(self, job: Job) -> int:
        return job.end_by - int(job.submitted_s // self._turn.view.market.slot_s) - job.slots

    def _changeover(self, job: Job) -> int:
        effort = effort_of(job)
        redone_s = effort.setup_s + (effort.checkpoint_s or 0) / 2
        return self._boot_slots + math.ceil(redone_s / self._turn.view.market.slot_s)

    def _band(self, *, is_up: bool) -> int:
        assert self._spells is not None
        age_h = self._turn.slot * self._turn.slot_h - self._spells.since_h
        return band_of(age_h if is_up == self._spells.is_up else _CROWDED_H)

    def _rule(self, job: Job) -> tuple[slack.Rule, int]:
        """Give the rule for jobs like this one, and the slots in one of its steps."""
        changeover, first_slack = self._changeover(job), min(self._first_slack(job), job.slots)
        key = changeover, job.slots, first_slack, self._boot_slots
        if key not in self._rules:
            assert self._spells is not None
            turn, step = self._turn, _roughly(changeover)
            while (
                job.slots > step * slack.MAX_WORK_STEPS
                or first_slack > step * slack.MAX_SLACK_STEPS
            ):
                step *= 2
            share = turn.memory.planning_price_per_hour / (turn.kind.on_demand_per_hour or 1)
            problem = slack.Problem(
                self._spells.hazards,
                round(share, 2),
                step * turn.slot_h,
                1 << (job.slots // step).bit_length(),
                _roughly(changeover) / step,
                max(0, _roughly(changeover) - self._boot_slots) / step,
            )
            self._rules[key] = slack.solve(problem), step
        return self._rules[key]


def _roughly(slots: int) -> int:
    """Round up to 1, 2, 3, 4, 6, 8, 12 and so on, so that similar jobs share a rule."""
    unit = 1 << max(0, slots.bit_length() - 2)
    return -(-slots // unit) * unit
