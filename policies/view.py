"""All that a policy may know at a slot boundary. It is valid during one `decide` only."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from msgspec import Struct

from policies.actions import Source
from policies.jobs import Job, JobClass
from policies.market import Floats, Ints, Market


class Queue(Struct, frozen=True):
    """The waiting jobs of one class, the first to fall due first, and their work."""

    job_class: JobClass
    jobs: Collection[Job]
    backlog: int


class Fleet(Struct, frozen=True):
    """The rented VMs of one type in the slot that begins."""

    paid: int
    """VMs that cost nothing more in this slot: reserved ones, and others within their paid time."""
    busy: int
    """VMs that running and booked jobs need in this slot."""
    reserved: int
    reserved_room: int
    on_demand_room: int
    spot_room: int
    """How many VMs `Rent` may ask for; zero when there is no spot price below on-demand."""
    spot_zone: str | None
    spot_price_per_hour: float | None
    interrupted_zones: frozenset[str]
    """Zones that had an interruption, or a price above on-demand, in the slot that ended."""

    @property
    def room(self) -> int:
        """Count the VMs that more jobs could get in this slot without a new reservation."""
        return self.paid + self.on_demand_room + self.spot_room - self.busy


class Zone(Struct, frozen=True):
    """One type's spot machines in one zone."""

    name: str
    price_per_hour: float
    room: int
    """How many may be launched: none if it is too dear, full, or has lately refused."""
    idle: int
    held: int
    lost: int
    """How many the provider has taken since the last boundary."""
    is_proven: bool
    """A capacity feed covers it, or one of its VMs is up. Otherwise `room` is only a hope."""
    has_refused: bool


class Yard(Struct, frozen=True):
    """The machines of one type in the slot that begins."""

    zones: tuple[Zone, ...]
    """Those that have a price, the cheapest first."""
    spot_room: int
    """How many spot VMs may be launched in all zones together."""
    on_demand_room: int
    idle_on_demand: int
    free_of_charge: int
    """The on-demand VMs, idle or new, that reservations or paid time cover."""
    held_on_demand: int


class Budget(Struct, frozen=True):
    """What one spending limit leaves, beside the most that the promises so far can cost."""

    periods: Ints
    """For each slot, the index into `left` of its hour or day."""
    left: Floats


class Holders(Protocol):
    """The jobs that hold one type's machines. An answer costs no more in a larger fleet."""

    @property
    def spot_vms(self) -> int: ...

    @property
    def on_demand_vms(self) -> int: ...

    def interruptible(self) -> Sequence[tuple[Job, Source]]: ...

    def ending_by(self, time_s: float) -> Sequence[tuple[Job, Source]]:
        """List those that still boot, or whose estimate runs out by then if setups took no time."""


class View(Protocol):
    """Arrays run over `slots` slots, starting with the one that begins."""

    @property
    def market(self) -> Market: ...

    @property
    def slot(self) -> int: ...

    @property
    def waiting(self) -> Mapping[str, Job]:
        """Give the jobs with work that has no place yet, admitted or not, oldest first."""

    @property
    def arrivals(self) -> Sequence[Job]:
        """List the waiting jobs that are new since the policy last decided."""

    @property
    def due(self) -> Sequence[Job]:
        """List the waiting jobs in their last slot.

        Left alone, they are rejected or, if admitted, placed by the engine wherever they fit.
        """

    @property
    def queues(self) -> Sequence[Queue]:
        """Group the waiting jobs by class."""

    @property
    def placed(self) -> Sequence[Job]:
        """List the jobs with booked stretches that have not begun, and so can still be moved."""

    def fleet(self, instance_type: str) -> Fleet: ...

    def yard(self, instance_type: str) -> Yard:
        """Describe a type's VMs by zone. Only a market of machines can."""

    def on_machines(self, instance_type: str) -> Sequence[tuple[Job, Source]]:
        """List the jobs that hold machines of a type, booting or ready, and which kind."""

    def holders(self, instance_type: str) -> Holders:
        """Give totals and parts of `on_machines`, for a fleet too large to go through."""

    def may_use_spot(self, job: Job) -> bool:
        """Tell whether a waiting job that is launched now could keep its terms through a loss."""

    @property
    def completed(self) -> Sequence[Job]:
        """List the jobs that completed on machines at this boundary, with their real work."""

    def paid_ahead(self, instance_type: str, slots: int) -> Ints:
        """Count the rented VMs that are already paid for in each slot."""

    def busy_ahead(self, instance_type: str, slots: int) -> Ints:
        """Count the rented VMs that running and booked jobs need in each slot."""

    def budgets(self, slots: int) -> Sequence[Budget]:
        """Give one for each limit on rent, and one with nothing left while buying is paused.

        A VM that is not paid for counts at the on-demand price. The engine holds back what does
        not fit, and such a job waits again.
        """

    def load_ahead(self, site: str, slots: int) -> Floats:
        """Give the resource vector that running and booked jobs take at a site in each slot."""

    def power_prices(self, site: str, slots: int) -> Floats:
        """Give the published price per MWh for each slot, and NaN where there is none yet."""

    def power_forecast(self, site: str, slots: int) -> Floats:
        """Fill the gaps in `power_prices` from the day before, or with the site's fallback."""
