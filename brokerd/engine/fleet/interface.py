"""What the engine needs of the rented VMs, however they are modelled."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from brokerd.config import Config
from brokerd.engine.fleet.holders import Holders
from brokerd.engine.jobs.book import JobBook
from brokerd.engine.jobs.lifecycle import Lifecycle
from brokerd.engine.journal import Journal
from brokerd.engine.money.ledger import Ledger
from brokerd.engine.money.reservations import Reservations
from brokerd.engine.prices.book import PriceBook
from brokerd.engine.stored import Part
from policies import Fleet, Job, Move, Place, Rent, Stretch, Yard
from policies.market import Floats, Ints
from streams.events import SpotEvent, VmEvent
from streams.records import FleetState

Rents = Mapping[tuple[str, str], Rent]
"""What a policy asked for, by instance type and option."""


class Wishes(NamedTuple):
    """A policy's actions that concern the VMs. Placements and moves are by job id."""

    rents: Rents
    places: Mapping[str, Place]
    moves: Mapping[str, Move]


class Headroom(Protocol):
    """What the limits leave beside the promises. Each `take` sets something aside, if it fits."""

    def take_for_idle(self, instance_type: str, vms: int) -> bool:
        """Ask for so many VMs in all in this slot, needed or not."""

    def take_for_change(self, job: Job, changed: Job) -> bool: ...


class Claim(NamedTuple):
    """The most that a job can ask of the rented VMs."""

    vms: tuple[Stretch, ...]
    starts: tuple[Stretch, ...] = ()
    """The slots in which it needs new VMs. Until one of them has come, it cannot count on spot."""
    without_spot: tuple[Stretch, ...] = ()
    """The slots in which it cannot count on spot at all."""


NO_CLAIM = Claim(())


class Surroundings(NamedTuple):
    """The other books that a fleet works with."""

    config: Config
    jobs: JobBook
    lifecycle: Lifecycle
    prices: PriceBook
    reservations: Reservations
    ledger: Ledger
    journal: Journal


class RentedFleet(Part, Protocol):
    """Arrays run over the slots from the one that is under way."""

    def types_in_use(self) -> set[str]:
        """Name the instance types of which it holds on-demand or spot VMs."""

    def offer(self, instance_type: str) -> Fleet:
        """Describe a type's VMs, and the room for more, as a policy sees them."""

    def yard(self, instance_type: str) -> Yard: ...

    def holders(self, instance_type: str) -> Holders:
        """Give the jobs that hold VMs of their own."""

    def paid_ahead(self, instance_type: str, slots: int) -> Ints:
        """Count the VMs that cost nothing more in each slot, reserved ones included."""

    def state(self, instance_type: str) -> FleetState:
        """Describe a type's VMs for the ledger record."""

    def is_refused(self, instance_type: str) -> bool:
        """Tell whether the provider has lately refused to launch VMs of a type."""

    # What promises may cost.

    def bookings(
        self, places: dict[str, Place], admitted_ids: Collection[str]
    ) -> tuple[dict[str, Place], set[str]]:
        """Give placements as it would carry them out, and the jobs that it cannot run in time."""

    def spot_on_offer(self, instance_type: str) -> int:
        """Count the spot VMs that may be held now."""

    def claim(self, job: Job) -> Claim:
        """Tell what a job's running and booked stretches may need. Only the job may matter."""

    def worst_cost(
        self, instance_type: str, vms: Ints, period_starts: Ints, more_reserved: Ints | int = 0
    ) -> Floats:
        """Give the most that so many VMs in each slot add to the rent of each period."""

    def owed(self, instance_type: str) -> float:
        """Give the rent that is certain to come, and is not in the ledger yet."""

    # A step, in order.

    def cannot_wait(self, instance_type: str, zone: str) -> bool:
        """Tell whether a loss of spot VMs there calls for a step before the next boundary."""

    def hear(self, event: SpotEvent | VmEvent, replace_at_s: float | None) -> str | None:
        """Take in news that concerns it, or give the cause why it cannot.

        A fleet that replaces lost VMs at once does so at `replace_at_s`, if that is given.
        """

    def settle(self) -> None:
        """Pay for the slot that has ended."""

    def begin_slot(self, *, missed: bool) -> None:
        """Act on the news and on the time, before the policy decides."""

    def provide(self, wishes: Wishes, headroom: Headroom) -> None:
        """Hold what the policy asked for in the slot that begins, and whatever its jobs need."""

    def open_slot(self) -> None:
        """Note how the slot begins, once its jobs have started."""
