"""The plain ways to rent, which the other policies are measured against."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from msgspec.structs import replace

from policies import renting
from policies.actions import Action, Place
from policies.common.selling import sell_in_turn
from policies.market import Market
from policies.policy import Parameters, Policy, Supply
from policies.view import Fleet, View


class SpotFirst(Policy[Parameters]):
    """Start every job at once, on spot VMs up to their limit and on-demand VMs beyond."""

    supplies: ClassVar[tuple[Supply, ...]] = ("spot", "on_demand")
    reasons: ClassVar[Mapping[str, str]] = {
        **renting.REASONS,
        "at_once": "The job starts as soon as the limits allow.",
    }

    def __init__(self, market: Market, parameters: Parameters) -> None:
        super().__init__(market, parameters)
        self._types = renting.rentable_types(market)

    def decide(self, view: View) -> Iterator[Action]:
        fleets = {name: self._on_offer(view.fleet(name)) for name in self._types}
        room = {name: fleet.room for name, fleet in fleets.items()}
        yield from sell_in_turn(
            view, fleets, room, lambda job: Place(job.id, job.run_from(view.slot), "at_once")
        )
        for name, fleet in fleets.items():
            needed = fleet.busy + fleet.room - room[name]
            yield from renting.rent_cheapest(name, needed - fleet.paid, fleet)

    def _on_offer(self, fleet: Fleet) -> Fleet:
        return fleet


class OnDemand(SpotFirst):
    """Start every job at once, on on-demand VMs."""

    supplies = ("on_demand",)

    def _on_offer(self, fleet: Fleet) -> Fleet:
        return replace(fleet, spot_room=0)
