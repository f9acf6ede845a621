"""Sell rented VMs at the list price, first come first served."""

from collections.abc import Callable, Iterator, Mapping

from policies import renting
from policies.actions import Action, Admit, Place, Reject
from policies.jobs import Job
from policies.view import Fleet, View


def sell_in_turn(
    view: View,
    fleets: Mapping[str, Fleet],
    room: dict[str, int],
    start: Callable[[Job], Place | None],
) -> Iterator[Action]:
    """Admit the jobs that pay and fit, taking their VMs from `room`, and let `start` place them."""
    for job in renting.in_turn(view, fleets, room):
        if isinstance(job, Reject):
            yield job
            continue
        if not job.admitted:
            yield Admit(job.id, job.list_price, "list_price")
        if place := start(job):
            yield place
