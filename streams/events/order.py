"""The order in which events take effect."""

from typing import NamedTuple

from streams.events.models import (
    Event,
    JobEnd,
    JobRequest,
    PowerPrice,
    SpotCapacity,
    SpotInterruption,
    SpotPrice,
    VmEvent,
)

Origin = tuple[str, int, int]
"""The topic, partition and offset of a record."""

NO_ORIGIN: Origin = ("", 0, 0)


class Stamped(NamedTuple):
    """An event behind its sort key: sorting these gives the order of effect."""

    time_s: float
    rank: int
    key: str
    event: Event
    origin: Origin


def stamp(event: Event, origin: Origin = NO_ORIGIN) -> Stamped:
    """Give an event its place in the order. Events with one key share a partition."""
    if type(event) is JobRequest:
        rank, key = 4, event.id
    elif type(event) is SpotPrice:
        rank, key = 1, event.instance_type
    elif type(event) is PowerPrice:
        rank, key = 0, event.zone
    elif type(event) is JobEnd:
        rank, key = 5, event.id
    elif isinstance(event, SpotInterruption | SpotCapacity):
        rank, key = 2, event.instance_type
    elif isinstance(event, VmEvent):
        rank, key = 3, event.vm
    else:
        rank, key = 3, ""
    # Twice as quick as the class's own constructor.
    return tuple.__new__(Stamped, (event.time.timestamp(), rank, key, event, origin))
