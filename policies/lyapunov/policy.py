"""Hand each instance type's jobs to the chosen variant, and keep what it remembers."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import msgspec

from policies import renting
from policies.actions import Action, Gauge, Reject
from policies.common import long_terms
from policies.common.grouping import by_type, queues_by_type
from policies.lyapunov import paper, practical
from policies.lyapunov.memory import Memory
from policies.lyapunov.parameters import LyapunovParameters
from policies.market import Market
from policies.policy import Policy
from policies.view import View

_TURNS = {"practical": practical.PracticalTurn, "paper": paper.PaperTurn}


class Lyapunov(Policy[LyapunovParameters]):
    """Let jobs wait for cheaper VMs within their terms, and reserve at break-even."""

    parameters_model = LyapunovParameters
    supplies = ("spot", "on_demand")
    reasons: ClassVar[Mapping[str, str]] = {
        **renting.REASONS,
        **practical.REASONS,
        **paper.REASONS,
        **long_terms.REASONS,
    }

    def __init__(self, market: Market, parameters: LyapunovParameters) -> None:
        super().__init__(market, parameters)
        self._memories = {name: Memory() for name in renting.rentable_types(market)}
        self._bills: dict[str, long_terms.Bills] = {}
        self._turn = _TURNS[parameters.variant]
        self._spot_window_slots = parameters.spot_window_slots(market)

    def decide(self, view: View) -> list[Action]:
        queues = queues_by_type(view.queues)
        arrivals, due = by_type(view.arrivals), by_type(view.due)
        actions: list[Action] = []
        for name, kind in self.market.instance_types.items():
            if not kind.rentable:
                actions += (Reject(j.id, "not_for_rent") for j in arrivals[name] if not j.admitted)
                continue
            memory, on_demand = self._memories[name], kind.on_demand_per_hour or 0.0
            memory.spot.observe(view.fleet(name), on_demand, self._spot_window_slots)
            turn = self._turn(view, kind, self.parameters, memory)
            delay = turn.decide(queues[name], arrivals[name], due[name])
            actions += turn.actions
            actions.append(Gauge("delay_queue", delay, name))
        if self.parameters.variant == "practical":
            actions += long_terms.review(view, self._bills)
        return actions

    def warnings(self) -> Iterator[str]:
        if self.parameters.variant == "paper":
            yield (
                "the `paper` variant buys VMs that no job needs, reservations included, and drops "
                'admitted jobs: outside a study, use `variant = "practical"`'
            )

    def save(self) -> dict[str, Any]:
        state = {"instance_types": msgspec.to_builtins(self._memories, str_keys=True)}
        if self._bills:
            state["bills"] = msgspec.to_builtins(self._bills, str_keys=True)
        return state

    def load(self, state: dict[str, Any]) -> None:
        self._bills = msgspec.convert(
            state.get("bills", {}), dict[str, long_terms.Bills], str_keys=True
        )
        for name, saved in state.get("instance_types", {}).items():
            if name in self._memories:
                self._memories[name] = memory = msgspec.convert(saved, Memory, str_keys=True)
                if self.parameters.variant != "paper":
                    memory.delay_queues = {}
