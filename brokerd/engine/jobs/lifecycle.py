"""What can happen to a job once it is in the book, with its records and its money."""

from collections.abc import Callable, Mapping
from typing import Literal

from msgspec.structs import replace

from brokerd.config import Config
from brokerd.engine.inputs.recent import Recent
from brokerd.engine.jobs import effort
from brokerd.engine.jobs.book import JobBook
from brokerd.engine.jobs.charges import Charges
from brokerd.engine.jobs.effort import is_on_vms, with_effort
from brokerd.engine.jobs.notices import Notices
from brokerd.engine.jobs.states import TRANSITIONS
from brokerd.engine.jobs.terms import usual_slots_left
from brokerd.engine.journal import Journal
from brokerd.engine.money.ledger import NANOS, Ledger, to_nanos
from policies import Job, Place
from policies.jobs import effort_of
from streams.times import DAY_S

Ending = Literal["finished", "stopped", "failed"]
Vacate = Callable[[Job, float, Ending], Job]
"""Frees the machines of a job whose run ended at a time, and gives it with its progress."""

# How long a job that was held up, through no fault of its own, goes on trying.
PATIENCE_S = DAY_S


class Lifecycle:
    vacate: Vacate
    """Given by the fleet, if its VMs are machines."""

    def __init__(
        self, config: Config, book: JobBook, recent: Recent, ledger: Ledger, journal: Journal
    ) -> None:
        self._slot_s, self._hosts = config.slot_s, config.as_market.hosts
        self._retries = config.machines.retries
        self._book, self._recent, self._ledger = book, recent, ledger
        self._charges = Charges(config.slot_s, config.machines.min_charge)
        self.notices = Notices(config.slot_s, book, self._charges, journal)
        self.completed: list[Job] = []
        """The jobs that have completed on machines in this step."""

    def begin_step(self) -> None:
        self.completed = []
        self.notices.begin_step()

    def start_booked(self, placed_now: Mapping[str, Place]) -> None:
        """Start the stretches that are booked for this slot."""
        if not (begun := self._book.begin_stretches()):
            return
        self.note_first_starts([job for job, _ in begun if job.state == "booked"])
        for job, stretches in begun if self.notices.are_kept else ():
            place = placed_now.get(job.id)
            for stretch in stretches:
                self.notices.run(job, stretch, "booked" if place is None else place.reason)

    def note_first_starts(self, jobs: list[Job]) -> None:
        slot, now_s = self._book.slot, self._now_s()
        self._ledger.note_starts([now_s - job.submitted_s for job in jobs])
        self._ledger.jobs["late"] += len([job for job in jobs if effort.is_late(job, slot)])

    def end_stretches(self) -> None:
        """End the stretches that last until this boundary, and complete the jobs that are done."""
        if not (done := self._book.end_stretches()):
            return
        if done[0].effort:
            done = list(map(effort.with_estimate_done, done))
        self._complete(done, "done")

    def finish(self, job: Job, at_s: float) -> None:
        """Complete a job on its `job_finish`. One that never started counts as withdrawn."""
        if "finish" not in TRANSITIONS[job.state]:
            self.cancel(job, at_s=at_s)
        elif is_on_vms(job):
            self._book.remove(job)
            is_overdue = at_s > (effort_of(job).deadline_s or at_s)
            self._ledger.jobs["late"] += is_overdue and not effort.is_late(job, job.started or 0)
            self._complete([self.vacate(job, at_s, "finished")], "done")
        else:
            self._complete([self._stop(job, "finished_early", at_s)], "finished_early")

    def fail(self, job: Job, at_s: float) -> None:
        """Free a job's machines on its `job_fail`, and try it again if it has a retry left."""
        failures = effort_of(job).failures + 1
        job = self._stop(with_effort(job, failures=failures), "failed", at_s, "failed")
        again = self._waiting_again(job, self._book.slot, excused=True)
        if failures > self._retries or again is None:
            self._cut_short(job, "failed")
        else:
            self._requeue(again, "failed")

    def cancel(self, job: Job, reason: str = "cancelled", at_s: float | None = None) -> None:
        """End a job before its work is done. The customer pays for the share that was."""
        self._cut_short(self._stop(job, reason, at_s), reason)

    def refuse(self, job: Job, reason: str) -> None:
        """Reject a job or, if it was admitted, drop it and pay its penalty."""
        self._turn_away(self._stop(job, reason), reason)

    def reject(self, job_id: str, customer: str | None, reason: str) -> None:
        """Refuse a job that is not in the book."""
        self._recent.add([job_id], self._book.slot)
        self._ledger.jobs["rejected"] += 1
        self.notices.reject(job_id, customer, reason)

    def send_back(self, job: Job, reason: str, from_slot: int, *, excused: bool = False) -> None:
        """Take away a job's VMs and bookings. It waits again if its terms still allow.

        An excused job was held up by the provider or an outage, and may be late.
        """
        job = self._stop(job, reason)
        if again := self._waiting_again(job, from_slot, excused):
            self._requeue(again, reason)
        else:
            self._turn_away(job, reason)

    def miss_last_slot(self, job: Job, reason: str, *, excused: bool) -> None:
        """Refuse a job that found no place. On machines, a promise may have time left to try."""
        if job.effort and job.admitted:
            self.send_back(job, reason, self._book.slot + 1, excused=excused)
        else:
            self.refuse(job, reason)

    def reject_missed(self) -> None:
        """In an outage, let go of the jobs in their last slot to which nothing was promised."""
        for job in self._book.due_now():
            if not job.admitted:
                self.send_back(job, "outage", self._book.slot + 1)

    def revive_after_outage(self) -> None:
        """Give the jobs that missed their slot another, as far as their own deadlines allow."""
        book, slot = self._book, self._book.slot
        for job in book.in_order(book.due.before(slot) | book.starts.before(slot)):
            self.send_back(job, "outage", slot, excused=True)

    def _waiting_again(self, job: Job, from_slot: int, excused: bool) -> Job | None:
        if job.effort:
            return self._waiting_for_machines(job, from_slot, excused)
        job = replace(job, running=(), booked=(), remaining=self._unfinished(job))
        if excused:
            end_by = from_slot + usual_slots_left(job) if job.deadline is None else 0
            late = job.late or (job.started is None and from_slot > job.start_by)
            start_by = max(job.start_by, from_slot)
            job = replace(job, start_by=start_by, end_by=max(job.end_by, end_by), late=late)
        may_resume = job.started is None or job.interruptible or job.divisible
        if (
            not may_resume
            or from_slot > job.latest_start
            or job.soonest_end(from_slot) > job.end_by
        ):
            return None
        due = max(from_slot, min(job.latest_start, job.end_by - usual_slots_left(job)))
        return replace(job, first_slot=from_slot, due=due)

    def _waiting_for_machines(self, job: Job, from_slot: int, excused: bool) -> Job | None:
        slot_s, give_up = self._slot_s, effort_of(job).give_up
        if excused and give_up is None:
            give_up = from_slot + PATIENCE_S // slot_s
            job = with_effort(job, give_up=give_up)
        if give_up is not None and from_slot <= give_up:
            job = effort.eased(job, slot_s, from_slot)
        boot_slots = 0 if self._hosts[job.instance_type] else effort_of(job).boot_slots
        if effort.width_in_time(job, slot_s, from_slot + boot_slots) is None:
            return None
        return replace(
            job,
            running=(),
            booked=(),
            remaining=job.count * effort.run_slots(job, slot_s, job.count),
            first_slot=from_slot,
            due=effort.due_slot(job, slot_s, from_slot),
        )

    def _requeue(self, job: Job, reason: str) -> None:
        self._book.requeue(job)
        self.notices.wait(job, reason)

    def _stop(
        self, job: Job, reason: str, at_s: float | None = None, ending: Ending = "stopped"
    ) -> Job:
        """Take a job out of the book, and tell its VMs to stop. Give it with its progress."""
        self._book.remove(job)
        if job.effort is None or not is_on_vms(job):
            is_running = any(stretch.end > self._book.slot for stretch in job.running)
        else:
            is_running = job.state == "running"
        if is_running:
            self.notices.write("stop", reason, job)
        if job.effort is None:
            return job
        at_s = self._now_s() if at_s is None else at_s
        if is_on_vms(job):
            return self.vacate(job, at_s, ending)
        run_s = effort.work_at_sites(job, self._slot_s, at_s)
        done_s = effort.kept_of(job, run_s) if ending == "failed" else job.effort.done_s + run_s
        return with_effort(job, done_s=done_s)

    def _complete(self, jobs: list[Job], reason: str) -> None:
        ledger, notices, slot = self._ledger, self.notices, self._book.slot
        self._recent.add([job.id for job in jobs], slot)
        ledger.jobs["completed"] += len(jobs)
        for job in jobs:
            revenue = ledger.earn(self._charges.when_complete(job, slot))
            if job.effort:
                self.completed.append(job)
            if notices.are_kept:
                notices.write("complete", reason, job, revenue=revenue)

    def _cut_short(self, job: Job, reason: str) -> None:
        slot = self._book.slot
        self._recent.add([job.id], slot)
        self._ledger.jobs["cancelled"] += 1
        revenue = self._ledger.earn(self._charges.when_cut_short(job, slot, self._unfinished(job)))
        self.notices.write("cancel", reason, job, revenue=revenue)

    def _turn_away(self, job: Job, reason: str) -> None:
        if TRANSITIONS[job.state]["refuse"] == "rejected":
            self.reject(job.id, job.effort.customer if job.effort else None, reason)
            return
        self._recent.add([job.id], self._book.slot)
        nanos = to_nanos(job.penalty)
        self._ledger.jobs["dropped"] += 1
        self._ledger.pay("penalty", nanos)
        self.notices.write("drop", reason, job, penalty=nanos / NANOS)

    def _unfinished(self, job: Job) -> int:
        slot = self._book.slot
        return job.remaining + sum((each.end - slot) * each.count for each in job.running)

    def _now_s(self) -> int:
        return self._book.slot * self._slot_s
