"""Sell at the list price, and leave each type's starts, pauses and moves to its fleet's turn."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from policies import renting
from policies.actions import Action
from policies.common.selling import sell_in_turn
from policies.market import Market
from policies.policy import Parameters, Policy
from policies.uniform_progress.machines import MachineTurn
from policies.uniform_progress.pool import PoolTurn
from policies.view import View


class UniformProgress(Policy[Parameters]):
    """Run on spot when it is there, and on on-demand VMs when behind the line to the deadline."""

    supplies = ("spot", "on_demand")
    reasons: ClassVar[Mapping[str, str]] = {
        **renting.REASONS,
        "at_once": "The job starts as soon as the limits allow.",
        "behind": "By waiting, the job would fall below the straight line to its deadline.",
        "cheap_vms": "The job could wait, but spot or paid VMs are free for it.",
        "safety_net": "The job's terms leave no time for the loss of a spot VM.",
        "ahead": "The job is two changeovers ahead of the line, and leaves on-demand for spot.",
    }
    machine_turn: ClassVar[type[MachineTurn]] = MachineTurn

    def __init__(self, market: Market, parameters: Parameters) -> None:
        super().__init__(market, parameters)
        self._types = renting.rentable_types(market)

    def decide(self, view: View) -> Iterator[Action]:
        turn_for = self.machine_turn if self.market.fleet == "machines" else PoolTurn
        fleets = {name: view.fleet(name) for name in self._types}
        turns = {name: turn_for(view, name, fleet) for name, fleet in fleets.items()}
        # A job that waits for spot keeps its room, as it may need it in any slot.
        room = {name: fleet.room for name, fleet in fleets.items()}
        yield from sell_in_turn(view, fleets, room, lambda job: turns[job.instance_type].start(job))
        for turn in turns.values():
            yield from turn.finish()
