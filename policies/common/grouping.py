"""Sort jobs and queues by their instance type."""

from collections import defaultdict
from collections.abc import Iterable

from policies.jobs import Job
from policies.view import Queue


def by_type(jobs: Iterable[Job]) -> defaultdict[str, list[Job]]:
    groups: defaultdict[str, list[Job]] = defaultdict(list)
    for job in jobs:
        groups[job.instance_type].append(job)
    return groups


def queues_by_type(queues: Iterable[Queue]) -> defaultdict[str, list[Queue]]:
    groups: defaultdict[str, list[Queue]] = defaultdict(list)
    for queue in queues:
        groups[queue.job_class.instance_type].append(queue)
    return groups
