"""How many slots a run on machines takes. The engine and the policies count them alike."""

import math

from policies.jobs import Job, effort_of

ROUNDING_S = 1e-6
"""Sums of seconds must not tip over into another slot through rounding alone."""


def slots_for(job: Job, work_s: float, slot_s: int, width: int | None = None) -> int:
    """Count the slots for a setup and so much work, on `width` VMs or the job's usual number."""
    stretched_s = work_s * job.count / (width or min(job.count, job.max_count))
    return max(1, math.ceil((effort_of(job).setup_s + stretched_s - ROUNDING_S) / slot_s))
