"""Write the records that tell a customer about a job."""

from collections.abc import Collection, Iterable

from msgspec.structs import replace

from brokerd.engine.jobs.book import JobBook
from brokerd.engine.jobs.charges import Charges
from brokerd.engine.jobs.effort import with_effort
from brokerd.engine.journal import PRICE_DECIMALS, Journal, in_parts, time_text
from policies import Admit, Job, Stretch
from policies.jobs import effort_of
from streams.records import AnyDecision


class Notices:
    """The pool's records say less than those of machines, and stay as they were released."""

    def __init__(self, slot_s: int, book: JobBook, charges: Charges, journal: Journal) -> None:
        self._slot_s, self._book, self._charges, self._journal = slot_s, book, charges, journal
        self.are_kept = journal.keeps
        self._admissions: dict[str, AnyDecision] = {}
        """This step's `admit` records on machines."""
        self._reasons_to_wait: dict[str, str] = {}

    def begin_step(self) -> None:
        self._admissions, self._reasons_to_wait = {}, {}

    def write(self, kind: str, reason: str, job: Job, **fields: object) -> None:
        if not self.are_kept:
            return
        record = self._journal.begin(kind, reason)
        record["job_id"] = job.id
        record |= fields
        if job.effort and job.effort.customer is not None:
            record["customer"] = job.effort.customer

    def reject(self, job_id: str, customer: str | None, reason: str) -> None:
        whose = {} if customer is None else {"customer": customer}
        self._journal.write("reject", reason, job_id=job_id, **whose)

    def admit(self, admits: Iterable[Admit]) -> None:
        for admit in admits if self.are_kept else ():
            job = self._book.open[admit.job_id]
            if job.effort is None:
                self.write("admit", admit.reason, job)
            else:
                self.write("admit", admit.reason, job, **self._outlook(job))
                self._admissions[job.id] = self._journal.decisions[-1]

    def wait(self, job: Job, reason: str) -> None:
        """Note why a job waits. It is told at the end of the step, if it still does."""
        if job.effort:
            self._reasons_to_wait[job.id] = reason

    def tell_waiting(self, arrivals: Collection[Job]) -> None:
        """Write each new reason to wait. An arrival that has had no answer gets one too."""
        waiting, reasons = self._book.waiting, self._reasons_to_wait
        if not (arrivals or reasons):
            return
        for job in filter(None, (waiting.get(each.id) for each in arrivals)):
            if not job.admitted and effort_of(job).waits_for is None:
                reasons.setdefault(job.id, "undecided")
        for job in self._book.in_order(reasons.keys() & waiting.keys()):
            if effort_of(job).waits_for != (reason := reasons[job.id]):
                self._book.update(with_effort(job, waits_for=reason))
                self.write("wait", reason, job, **self._outlook(job))

    def run(self, job: Job, stretch: Stretch, reason: str, **vms: list[str]) -> None:
        self.write(
            "run",
            reason,
            job,
            instance_type=job.instance_type,
            count=stretch.count,
            site=stretch.site,
            until=time_text(stretch.end * self._slot_s),
            **vms,
        )

    def run_on(self, job: Job, vms: list[str], reason: str) -> None:
        """Tell of a run on machines. On idle ones, it begins sooner than `admit` expected."""
        stretch = job.running[0]
        if admission := self._admissions.get(job.id):
            admission |= self._price(job, stretch.end)
            admission["start"] = admission["time"]
        for part in in_parts(vms):
            self.run(job, replace(stretch, count=len(part)), reason, vms=part)

    def _outlook(self, job: Job) -> dict[str, object]:
        outlook: dict[str, object] = {}
        end = None
        if job.booked:
            boot_slots = 0 if job.booked[0].site else effort_of(job).boot_slots
            end = max(stretch.end for stretch in job.booked) + boot_slots
            outlook["start"] = time_text((job.booked[0].start + boot_slots) * self._slot_s)
        if job.started is None:
            outlook["start_by"] = time_text(job.start_by * self._slot_s)
        return outlook | self._price(job, end)

    def _price(self, job: Job, end: int | None) -> dict[str, object]:
        price = self._charges.expected(job, end)
        return {} if price is None else {"price": round(price, PRICE_DECIMALS)}
