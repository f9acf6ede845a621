"""All that the policy carries from slot to slot. The bookings themselves are the engine's."""

from typing import Any

from msgspec import Struct, field

from policies.common.break_even import DemandHistory
from policies.common.long_terms import Bills
from policies.common.spot_outlook import SpotOutlook
from policies.portfolio.forecast import Forecast
from policies.portfolio.machines.memory import MachineMemory


class RentalMemory(Struct):
    spot: SpotOutlook = field(default_factory=SpotOutlook)
    demand: DemandHistory = field(default_factory=DemandHistory)
    """Kept only where a reservation outlasts the forecast."""


class SiteRun(Struct, array_like=True):
    site: str
    instance_type: str
    count: int
    start: int
    end: int
    """By the customer's estimate."""
    slots: int
    """How long it is expected to take."""


class SiteQueueMemory(Struct):
    runs: dict[str, SiteRun] = {}
    taken: list[str] = []
    """The jobs that the latest layout started, or keeps for a site."""
    review_slot: int = 0
    load: float = 0.0
    usual_load: float = 0.5
    """The share of the sites in use, now and over a day. At first, they count as busy."""


class Memory(Struct, omit_defaults=True):
    forecast: Forecast = field(default_factory=Forecast)
    rentals: dict[str, RentalMemory] = {}
    npo: dict[str, Any] = {}
    """The site planner's state, in a market with nothing to rent."""
    machines: MachineMemory | None = None
    site_queue: SiteQueueMemory | None = None
    bills: dict[str, Bills] = {}
