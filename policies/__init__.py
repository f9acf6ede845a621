"""What to decide. The names exported here are the public interface for writing a policy."""

from policies.actions import (
    Action,
    Admit,
    Drop,
    Gauge,
    Move,
    Place,
    Post,
    Quote,
    Reject,
    Rent,
    Source,
)
from policies.bids import Bid
from policies.jobs import Effort, Job, JobClass, JobState, Stretch
from policies.market import UNLIMITED, InstanceType, Market, Option, Reservation, Site
from policies.policy import Parameters, Policy, UnfitError
from policies.view import Budget, Fleet, Holders, Queue, View, Yard, Zone

__all__ = [
    "UNLIMITED",
    "Action",
    "Admit",
    "Bid",
    "Budget",
    "Drop",
    "Effort",
    "Fleet",
    "Gauge",
    "Holders",
    "InstanceType",
    "Job",
    "JobClass",
    "JobState",
    "Market",
    "Move",
    "Option",
    "Parameters",
    "Place",
    "Policy",
    "Post",
    "Queue",
    "Quote",
    "Reject",
    "Rent",
    "Reservation",
    "Site",
    "Source",
    "Stretch",
    "UnfitError",
    "View",
    "Yard",
    "Zone",
]
