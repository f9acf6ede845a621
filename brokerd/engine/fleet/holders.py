"""The engine's side of `policies.Holders`."""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable
from operator import itemgetter
from typing import NamedTuple

from brokerd.engine.jobs.book import JobBook
from policies import Job, Source
from policies.jobs import effort_of


class _Holding(NamedTuple):
    source: Source
    vms: int
    end_s: float


class Holders:
    """The jobs that hold one type's machines, indexed so that no question walks through all."""

    def __init__(self, jobs: JobBook) -> None:
        self._jobs = jobs
        self._held: dict[str, _Holding] = {}
        self._by_end: list[tuple[float, str]] = []
        self._interruptible: set[str] = set()
        self.spot_vms = self.on_demand_vms = 0

    def put(self, job: Job, source: Source, vms: int) -> None:
        """Note a job that has got its VMs, and again when its run on them has begun."""
        if job.id in self._held:
            self.remove(job.id)
        effort, end_s = effort_of(job), -math.inf
        if effort.since_s is not None:
            end_s = effort.since_s + effort.duration_s - effort.done_s
        self._held[job.id] = _Holding(source, vms, end_s)
        insort(self._by_end, (end_s, job.id))
        if job.interruptible:
            self._interruptible.add(job.id)
        self.spot_vms += source.spot_vms
        self.on_demand_vms += vms - source.spot_vms

    def remove(self, job_id: str) -> None:
        source, vms, end_s = self._held.pop(job_id)
        del self._by_end[bisect_left(self._by_end, (end_s, job_id))]
        self._interruptible.discard(job_id)
        self.spot_vms -= source.spot_vms
        self.on_demand_vms -= vms - source.spot_vms

    def all(self) -> list[tuple[Job, Source]]:
        return self._listed(self._held)

    def interruptible(self) -> list[tuple[Job, Source]]:
        return self._listed(self._interruptible)

    def ending_by(self, time_s: float) -> list[tuple[Job, Source]]:
        count = bisect_right(self._by_end, time_s, key=itemgetter(0))
        return self._listed(job_id for _, job_id in self._by_end[:count])

    def _listed(self, job_ids: Iterable[str]) -> list[tuple[Job, Source]]:
        return [(job, self._held[job.id].source) for job in self._jobs.in_order(job_ids)]
