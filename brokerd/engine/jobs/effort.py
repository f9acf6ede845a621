"""The arithmetic of a job on machines: how long its work takes, and what its terms leave."""

import math
from typing import Any

from msgspec.structs import replace

from policies import InstanceType, Job
from policies.jobs import effort_of
from policies.run_length import ROUNDING_S, slots_for


def with_effort(job: Job, **changes: Any) -> Job:
    return replace(job, effort=replace(effort_of(job), **changes))


def as_type(job: Job, kind: InstanceType) -> Job:
    effort = replace(effort_of(job), boot_slots=kind.boot_slots)
    return replace(job, instance_type=kind.name, effort=effort)


def is_order(job: Job) -> bool:
    return job.effort is not None and job.effort.is_order


def is_on_vms(job: Job) -> bool:
    """Tell whether a job holds rented machines, booting or ready."""
    return job.effort is not None and bool(job.running) and job.running[0].site is None


def is_late(job: Job, first_start: int) -> bool:
    return job.late if job.effort is None else first_start > job.effort.promised_start


def run_slots(job: Job, slot_s: int, width: int, overrun_s: float = 0) -> int:
    """Count the slots of a run that does all of the work left, with its setup."""
    effort = effort_of(job)
    left_s = max(0, effort.duration_s + overrun_s - effort.done_s)
    return slots_for(job, left_s, slot_s, width)


def width_in_time(job: Job, slot_s: int, start: int) -> int | None:
    """Count the VMs on which a job that starts in this slot ends in time, if any number does."""
    effort, width = effort_of(job), min(job.count, job.max_count)
    time_s = (job.end_by - start) * slot_s - effort.setup_s
    if job.divisible and time_s > 0:
        left_s = effort.duration_s - effort.done_s - ROUNDING_S
        width = min(job.max_count, max(width, math.ceil(left_s * job.count / time_s)))
    in_time = start <= job.latest_start and start + run_slots(job, slot_s, width) <= job.end_by
    return width if in_time else None


def due_slot(job: Job, slot_s: int, from_slot: int) -> int:
    """Give the last slot in which a job may wait: it leaves time for two launches in a row."""
    usual_slots = run_slots(job, slot_s, min(job.count, job.max_count))
    last_start = min(job.latest_start, job.end_by - usual_slots)
    return max(from_slot, last_start - 2 * effort_of(job).boot_slots)


def loss_slots(job: Job, slot_s: int, width: int) -> int:
    """Count the slots by which the loss of a VM at the worst moment puts off a job's end."""
    effort = effort_of(job)
    if not job.interruptible:
        return effort.boot_slots + run_slots(job, slot_s, width)
    redone_s = effort.setup_s + (effort.checkpoint_s or 0) * job.count / width
    # A loss is heard of at the next boundary.
    return 1 + effort.boot_slots + math.ceil(redone_s / slot_s)


def survives_a_loss(job: Job, slot_s: int, launch: int, width: int) -> bool:
    """Tell whether a job that is launched on spot could still keep its terms on on-demand VMs."""
    effort = effort_of(job)
    start = launch + effort.boot_slots
    if effort.on_demand_only or start + effort.boot_slots > job.latest_start:
        return False
    end = start + run_slots(job, slot_s, width) + loss_slots(job, slot_s, width)
    return job.deadline is None or end <= job.end_by


def eased(job: Job, slot_s: int, from_slot: int) -> Job:
    """Give a job that was held up the time for another try, as far as its deadline allows."""
    boot_slots = effort_of(job).boot_slots
    last_start = from_slot + 2 * boot_slots
    if job.started is None and from_slot + boot_slots > job.start_by:
        job = replace(job, start_by=last_start)
    if job.deadline is None:
        usual_slots = run_slots(job, slot_s, min(job.count, job.max_count))
        job = replace(job, end_by=max(job.end_by, last_start + usual_slots))
    return job


def with_estimate_done(job: Job) -> Job:
    """End a job by the clock at a site. On rented VMs it may already have done more than that."""
    effort = effort_of(job)
    return with_effort(job, done_s=max(effort.done_s, effort.duration_s))


def work_in_run(job: Job, until_s: float) -> float:
    """Give the work that a job's present run on rented VMs has done by a time."""
    effort = effort_of(job)
    assert effort.since_s is not None
    return max(0.0, until_s - effort.since_s - effort.setup_s) * job.running[0].count / job.count


def kept_of(job: Job, run_s: float) -> float:
    """Give the work that is left when a run breaks off after doing this much."""
    effort = effort_of(job)
    if not job.interruptible:
        return 0.0
    since_checkpoint_s = run_s % effort.checkpoint_s if effort.checkpoint_s else 0
    return effort.done_s + run_s - since_checkpoint_s


def begun_at_sites(job: Job, slot_s: int) -> int:
    """Count the VM-seconds of the stretches that a job has begun since it last waited."""
    return (job.count * run_slots(job, slot_s, job.count) - job.remaining) * slot_s


def work_at_sites(job: Job, slot_s: int, until_s: float) -> float:
    """Give the work that a job has done at own sites by a time, since it last waited."""
    effort = effort_of(job)
    ahead_s = math.fsum(max(0, each.end * slot_s - until_s) * each.count for each in job.running)
    worked_s = (begun_at_sites(job, slot_s) - ahead_s) / job.count - effort.setup_s
    return max(0.0, min(worked_s, effort.duration_s - effort.done_s))
