"""The open jobs, indexed so that a step touches only those that change."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter

from msgspec.structs import replace

from brokerd.engine.jobs.occupancy import Occupancy
from brokerd.engine.jobs.states import TRANSITIONS, WAITING
from brokerd.engine.stored import Entries, Stored
from policies import Admit, Job, JobClass, JobState, Place, Stretch

by_number = attrgetter("number")


class Calendar(defaultdict[int, set[str]]):
    """Job ids by slot."""

    def __init__(self) -> None:
        super().__init__(set)

    def remove(self, slot: int, job_id: str) -> None:
        ids = self[slot]
        ids.discard(job_id)
        if not ids:
            del self[slot]

    def before(self, slot: int) -> set[str]:
        return {job_id for when, ids in self.items() if when < slot for job_id in ids}


@dataclass
class ClassQueue:
    job_class: JobClass
    # A plain dict is slow to iterate after many removals from its front.
    jobs: OrderedDict[str, Job] = field(default_factory=OrderedDict)
    backlog: int = 0


class JobBook:
    """A job either waits, with nothing running, or has a place for all of its remaining work.

    Every order in here follows `Job.number`, so that a restored book behaves as the original.
    """

    def __init__(self, stored: Stored, slot: int) -> None:
        self.slot = slot
        """The slot that is under way."""
        self.open: dict[str, Job] = {}
        self.waiting: dict[str, Job] = {}
        self.flexible: OrderedDict[str, None] = OrderedDict()
        """The waiting jobs that asked for resources, and so may change their type."""
        self.queues: dict[tuple[str, int, int], ClassQueue] = {}
        self.due, self.starts, self.ends = Calendar(), Calendar(), Calendar()
        self.occupancy = Occupancy(slot)
        self.running_vms: defaultdict[tuple[str | None, str], int] = defaultdict(int)
        self.last_number = stored.one("last_job", int) or 0
        self.changed: set[str] = set()
        for job in sorted(stored.all("job", Job).values(), key=by_number):
            self._index(job)

    def move_to(self, slot: int) -> None:
        self.slot = slot
        self.occupancy.advance(slot)

    def due_now(self) -> list[Job]:
        return self.in_order(self.due[self.slot]) if self.slot in self.due else []

    def turning_at(self, slot: int) -> set[str]:
        """Name the jobs that fall due in a slot, or have a stretch booked to begin in it."""
        return {*self.due.get(slot, ()), *self.starts.get(slot, ())}

    def in_order(self, job_ids: Iterable[str]) -> list[Job]:
        return sorted(map(self.open.__getitem__, job_ids), key=by_number) if job_ids else []

    def waiting_after(self, number: int) -> list[Job]:
        newest_first = []
        for job in reversed(self.waiting.values()):
            if job.number <= number:
                break
            newest_first.append(job)
        return newest_first[::-1]

    def enqueue(self, job: Job) -> None:
        job_id = job.id
        self.changed.add(job_id)
        self.due[job.due].add(job_id)
        queue = self.queues.get(key := _class_of(job))
        if queue is None:
            queue = self.queues[key] = ClassQueue(JobClass(*key))
        self.open[job_id] = self.waiting[job_id] = queue.jobs[job_id] = job
        queue.backlog += job.remaining
        if job.effort and job.effort.resources:
            self.flexible[job_id] = None

    def requeue(self, job: Job) -> None:
        """Put a job that was removed at the back of the queue."""
        self.last_number += 1
        state = TRANSITIONS[job.state]["send_back"]
        self.enqueue(replace(job, state=state, number=self.last_number, assured=False))

    def remove(self, job: Job) -> None:
        del self.open[job.id]
        self.changed.add(job.id)
        if job.state in WAITING:
            self._dequeue(job)
        elif job.booked:
            self._unbook(job)
        self.occupancy.add(job.instance_type, job.running, -1)
        for stretch in job.running:
            self.ends.remove(stretch.end, job.id)
            self.running_vms[stretch.site, job.instance_type] -= stretch.count

    def update(self, job: Job) -> None:
        """Note a change that leaves a job's place in the queues and the calendars as it is."""
        job_id = job.id
        self.changed.add(job_id)
        self.open[job_id] = job
        if job.state in WAITING:
            self.waiting[job_id] = self.queues[_class_of(job)].jobs[job_id] = job

    def put(self, old: Job, new: Job) -> None:
        """Note any other change. A job that waits must be the last that joined the queue."""
        self.remove(old)
        self._index(new)

    def set_assured(self, jobs: Iterable[Job], assured: bool) -> None:
        for job in jobs:
            self.update(replace(job, assured=assured))

    def accept(self, admits: Mapping[str, Admit], places: Mapping[str, Place]) -> None:
        """Admit jobs, and book their stretches. Most get both at once."""
        jobs, starts, occupy = self.open, self.starts, self.occupancy.add
        for job_id, admit in admits.items():
            if job_id not in places:
                job = jobs[job_id]
                self.update(_admitted(job, admit, TRANSITIONS[job.state]["admit"], job.booked))
        self.changed.update(places)
        for job_id, place in places.items():
            job, stretches = jobs[job_id], place.stretches
            if job.state in WAITING:
                self._dequeue(job)
            elif job.booked:
                self._unbook(job)
            if job_id in admits:
                state = TRANSITIONS[TRANSITIONS[job.state]["admit"]]["place"]
                jobs[job_id] = _admitted(job, admits[job_id], state, stretches)
            else:
                state = TRANSITIONS[job.state]["place"]
                jobs[job_id] = replace(job, state=state, booked=stretches, assured=True)
            starts[stretches[0].start].add(job_id)
            occupy(job.instance_type, stretches)

    def begin_stretches(self) -> list[tuple[Job, tuple[Stretch, ...]]]:
        """Start what is booked for this slot; give each job as it was, and its new stretches."""
        if not (ids := self.starts.pop(self.slot, ())):
            return []
        slot, jobs, ends, vms, begun = self.slot, self.open, self.ends, self.running_vms, []
        self.changed.update(ids)
        for job in self.in_order(ids):
            beginning, later = job.booked, job.booked[:0]
            if beginning[-1].start > slot:
                cut = sum(stretch.start == slot for stretch in beginning)
                beginning, later = beginning[:cut], beginning[cut:]
                self.starts[later[0].start].add(job.id)
            remaining = job.remaining
            for stretch in beginning:
                remaining -= (stretch.end - slot) * stretch.count
                ends[stretch.end].add(job.id)
                vms[stretch.site, job.instance_type] += stretch.count
            jobs[job.id] = replace(
                job,
                state=TRANSITIONS[job.state]["start"],
                remaining=remaining,
                started=slot if job.started is None else job.started,
                running=job.running + beginning,
                booked=later,
            )
            begun.append((job, beginning))
        return begun

    def end_stretches(self) -> list[Job]:
        """End what lasts until this boundary; remove and return the jobs that are then done."""
        if not (ids := self.ends.pop(self.slot, ())):
            return []
        slot, jobs, vms, done = self.slot, self.open, self.running_vms, []
        self.changed.update(ids)
        for job in self.in_order(ids):
            going_on: tuple[Stretch, ...] = ()
            for stretch in job.running:
                if stretch.end > slot:
                    going_on += (stretch,)
                else:
                    vms[stretch.site, job.instance_type] -= stretch.count
            if going_on:
                jobs[job.id] = replace(job, running=going_on)
            elif job.booked:
                jobs[job.id] = replace(job, running=(), state=TRANSITIONS[job.state]["pause"])
            else:
                done.append(jobs.pop(job.id))
        return done

    def entries(self, *, changed_only: bool) -> Entries:
        # A set of strings has another order in each process.
        job_ids = sorted(self.changed) if changed_only else self.open
        jobs = {f"job/{job_id}": self.open.get(job_id) for job_id in job_ids}
        return {"last_job": self.last_number, **jobs}

    def forget_changes(self) -> None:
        self.changed.clear()

    def _index(self, job: Job) -> None:
        if job.state in WAITING:
            self.enqueue(job)
            return
        self.open[job.id] = job
        self.occupancy.add(job.instance_type, job.running + job.booked)
        if job.booked:
            self.starts[job.booked[0].start].add(job.id)
        for stretch in job.running:
            self.ends[stretch.end].add(job.id)
            self.running_vms[stretch.site, job.instance_type] += stretch.count

    def _dequeue(self, job: Job) -> None:
        job_id = job.id
        self.due.remove(job.due, job_id)
        queue = self.queues[key := _class_of(job)]
        del self.waiting[job_id], queue.jobs[job_id]
        if job.effort and job.effort.resources:
            del self.flexible[job_id]
        queue.backlog -= job.remaining
        if not queue.backlog:
            del self.queues[key]

    def _unbook(self, job: Job) -> None:
        self.starts.remove(job.booked[0].start, job.id)
        self.occupancy.add(job.instance_type, job.booked, -1)


def _admitted(job: Job, admit: Admit, state: JobState, booked: tuple[Stretch, ...]) -> Job:
    charge = None if admit.charge is None else float(admit.charge)
    return replace(job, state=state, admitted=True, assured=True, charge=charge, booked=booked)


def _class_of(job: Job) -> tuple[str, int, int]:
    """Equal to `Job.job_class`, and several times quicker to build."""
    return job.instance_type, job.slots, job.due - job.first_slot
