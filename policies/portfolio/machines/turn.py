"""What the rules for one instance type share in one slot."""

from functools import cached_property

from policies.actions import Action, Admit, Place, Source
from policies.jobs import Job, effort_of
from policies.market import InstanceType
from policies.portfolio.machines.memory import RunTimes, TypeMemory
from policies.portfolio.machines.shelf import Shelf
from policies.run_length import slots_for
from policies.view import Holders, View


class Turn:
    def __init__(
        self, view: View, kind: InstanceType, memory: TypeMemory, run_times: RunTimes
    ) -> None:
        self.view, self.slot, self.kind, self.memory = view, view.slot, kind, memory
        self.slot_h, self._slot_s = view.market.slot_hours, view.market.slot_s
        self._run_times = run_times
        self.yard = view.yard(kind.name)
        memory.observe(self.yard, self.slot * self.slot_h, self.slot_h)
        self.fleet = view.fleet(kind.name)
        self.actions: list[Action] = []
        self.admitted: set[str] = set()
        self.started: set[str] = set()
        self.started_vms = 0
        self._run_slots: dict[str, int] = {}

    @cached_property
    def shelf(self) -> Shelf:
        return Shelf(self.kind, self.yard, self.memory, self.slot, self.slot_h)

    @property
    def holders(self) -> Holders:
        return self.view.holders(self.kind.name)

    def ending_within(self, slots: int) -> list[tuple[int, Job, Source]]:
        """List the holders with fewer slots left than this, each after that number."""
        by_s = (self.slot + slots) * self._slot_s + self._run_times.most_unused_s()
        ends = ((self.slots_left(job), job, source) for job, source in self.holders.ending_by(by_s))
        return [end for end in ends if end[0] < slots]

    def run_slots(self, job: Job) -> int:
        """Count the slots for which a waiting job is expected to run."""
        if job.id not in self._run_slots:
            work_s = self._run_times.work_left_s(job, effort_of(job).done_s)
            self._run_slots[job.id] = slots_for(job, work_s, self._slot_s)
        return self._run_slots[job.id]

    def slots_left(self, job: Job) -> int:
        """Count the slots for which a job is expected to keep the VMs that it holds."""
        effort = effort_of(job)
        if effort.since_s is None:
            booted = job.running[0].start + effort.boot_slots
            return max(0, booted - self.slot) + self.run_slots(job)
        worked_s = self.slot * self._slot_s - effort.since_s - effort.setup_s
        left_s = self._run_times.work_left_s(job, effort.done_s + max(0, worked_s))
        return slots_for(job, left_s - min(0, worked_s) - effort.setup_s, self._slot_s)

    def admit(self, job: Job) -> None:
        if not job.admitted and job.id not in self.admitted:
            self.admitted.add(job.id)
            reason = "list_price" if effort_of(job).is_order else "profitable"
            self.actions.append(Admit(job.id, None, reason))

    def bid_covers(self, job: Job, cost: float, start: int) -> bool:
        """Tell whether a job is worth its cost. An order always is."""
        if job.admitted or effort_of(job).is_order:
            return True
        return job.bid_for(job.soonest_end(start + self.kind.boot_slots), self._slot_s) >= cost

    def start(self, job: Job, source: Source, reason: str) -> bool:
        """Start a job if there are VMs for it, and its bid covers them."""
        shelf, width = self.shelf, job.width_from(self.slot)
        spot_vms = min(source.spot_vms, max(0, width - shelf.free_of_charge), shelf.spot_vms())
        if width - spot_vms > shelf.on_demand_vms():
            spot_vms = width - shelf.on_demand_vms()
            if spot_vms > shelf.spot_vms() or not self.view.may_use_spot(job):
                return False
        if self.started_vms + width > self.fleet.room:
            return False
        source = Source(spot_vms, source.zone)
        if not self.bid_covers(job, self._cost(job, width, source), self.slot):
            return False
        self.admit(job)
        self.actions.append(Place(job.id, job.run_from(self.slot), reason, source))
        self.started.add(job.id)
        self.started_vms += width
        shelf.take(width, source)
        return True

    def _cost(self, job: Job, width: int, source: Source) -> float:
        shelf = self.shelf
        stall = shelf.stalls.get(source.zone or "")
        spot = source.spot_vms * (stall.price if stall else shelf.on_demand)
        on_demand = max(0, width - source.spot_vms - shelf.free_of_charge) * shelf.on_demand
        if shelf.is_warm(width, source.spot_vms):
            return (spot + on_demand) * self.run_slots(job)
        return (spot + on_demand) * self.slots_on_new_vms(job)

    def slots_on_new_vms(self, job: Job) -> float:
        """Round a boot and a run up by the billing rule, unless they leave most of that to others.

        If short jobs each had to pay for a whole cycle, none would ever be the first to share one.
        """
        slots = self.kind.boot_slots + self.run_slots(job)
        billed = self.kind.billed_s(slots * self._slot_s) / self._slot_s
        return billed if billed <= 2 * slots else slots
