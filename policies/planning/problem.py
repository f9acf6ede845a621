"""The problem: book tasks on places so that their values less their costs add up to the most.

Slots count from 0, the one that begins. Places and kinds of VM are indices.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from policies.market import UNLIMITED, Floats, Ints


class Run(NamedTuple):
    """`count` VMs at one place from `start` until just before `end`."""

    start: int
    end: int
    count: int  # type: ignore[assignment]
    place: int


Booking = tuple[Run, ...]
"""All of a task's work, earliest first; empty for a task that is left out."""


class Task(Struct, frozen=True, gc=False):
    kind: int
    shape: Literal["unbroken", "pausable", "divisible"]
    work: int
    """In VM-slots."""
    width: int
    """The VMs that run together or, if it is divisible, the most at once."""
    values: Floats
    """What it earns if its last slot is 0, 1, …; they never rise, and they end with its window."""
    last_start: int
    held: Booking = ()
    """The booking that it has. A task with one may be moved, but never left out."""
    running: tuple[tuple[int, int], ...] = ()
    """The end and the count of its VMs that have begun. They use up its width."""

    @property
    def fewest_slots(self) -> int:
        return -(-self.work // self.width)


@dataclass(frozen=True)
class Places:
    room: Floats
    """By place, slot and resource: the capacity open to the tasks, what they hold included."""
    costs: Floats
    """By kind, place and slot: the cost of one VM. It may be negative."""
    sizes: Floats
    """By kind and resource: what one VM takes."""
    hosts: NDArray[np.bool_]
    """By kind and place: whether it may run there."""
    most_ends: int = UNLIMITED
    """How many ends the bound tells apart for a task that may pause. Each costs a pass."""

    @property
    def slots(self) -> int:
        return int(self.room.shape[1])

    def head(self, slots: int) -> Self:
        """Keep only the first slots."""
        return replace(self, room=self.room[:, :slots], costs=self.costs[:, :, :slots])

    def priced(self, prices: Floats) -> Floats:
        """Add congestion prices, shaped like `room`, to `costs`."""
        surcharge = np.einsum("kr,ptr->kpt", self.sizes, prices)
        return np.asarray(self.costs + surcharge)

    def vms_within(self, room: Floats, kind: int) -> Ints:
        """Count the VMs of a kind that fit, by place and slot."""
        vms = np.where(self.hosts[kind], float(UNLIMITED), 0.0)[:, None]
        for resource, amount in enumerate(self.sizes[kind].tolist()):
            if amount:
                vms = np.minimum(vms, room[:, :, resource] / amount)
        return np.asarray(np.maximum(vms, np.zeros(room.shape[:2])), dtype=np.int64)

    def profit(self, tasks: Sequence[Task], bookings: Sequence[Booking]) -> float:
        """Add up the values of the booked tasks, less their costs."""
        totals = running_totals(self.costs)
        return math.fsum(gain(*pair, totals) for pair in zip(tasks, bookings, strict=True))


def running_totals(amounts: Floats) -> Floats:
    """Sum along the last axis from a leading 0, so that any window's sum is one difference."""
    totals = np.zeros((*amounts.shape[:-1], amounts.shape[-1] + 1))
    np.add.accumulate(amounts, axis=-1, out=totals[..., 1:])
    return totals


def gain(task: Task, booking: Booking, cost_totals: Floats) -> float:
    """Give a booking's value less its cost, from the running totals of the costs."""
    if not booking:
        return 0.0
    cost, last_end, kind, total = 0.0, 0, task.kind, cost_totals.item
    for start, end, count, place in booking:
        cost += count * (total(kind, place, end) - total(kind, place, start))
        last_end = max(last_end, end)
    return task.values.item(last_end - 1) - cost
