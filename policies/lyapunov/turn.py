"""One instance type's decision in one slot: the steps that both variants share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from policies import renting
from policies.actions import Action, Admit, Place
from policies.jobs import Job
from policies.lyapunov.memory import Memory
from policies.lyapunov.parameters import LyapunovParameters
from policies.market import InstanceType
from policies.view import Queue, View


class Turn(ABC):
    def __init__(
        self, view: View, kind: InstanceType, parameters: LyapunovParameters, memory: Memory
    ) -> None:
        self.view = view
        self.slot = view.slot
        self.kind = kind
        self.parameters = parameters
        self.memory = memory
        self.fleet = fleet = view.fleet(kind.name)
        self.on_demand_per_hour = on_demand = kind.on_demand_per_hour or 0.0
        self.spot_per_hour = memory.spot.expected_price_per_hour(fleet, on_demand)
        self.busy = fleet.busy
        self.actions: list[Action] = []
        self.gone: set[str] = set()
        """The jobs that left their queue in this turn; the view still lists them."""
        self.admitted: set[str] = set()

    @abstractmethod
    def decide(self, queues: list[Queue], arrivals: list[Job], due: list[Job]) -> float:
        """Fill `actions` for this type's jobs, and return the length of its delay queue."""

    def screen(self, jobs: Iterable[Job], *, admit: bool) -> None:
        """Reject the jobs that cannot pay the list price, and admit the others if asked to."""
        market, slot, actions, admitted = self.view.market, self.slot, self.actions, self.admitted
        for job in jobs:
            if job.admitted:
                continue
            bid = job.bid
            # Nearly every job passes the first test, which is several times quicker.
            if (bid.kind != "flat" or bid.base < job.list_price) and (
                refusal := renting.refusal_at_list_price(job, market, slot)
            ):
                actions.append(renting.rejection(job, refusal))
                self.gone.add(job.id)
            elif admit:
                actions.append(Admit(job.id, job.list_price, "list_price"))
                admitted.add(job.id)

    def start(self, job: Job, width: int, reason: str) -> bool:
        """Start a job, unless it still awaits admission and its bid has fallen too far."""
        if not (job.admitted or job.id in self.admitted):
            self.screen((job,), admit=True)
            if job.id in self.gone:
                return False
        self.actions.append(Place(job.id, job.run_from(self.slot), reason))
        self.gone.add(job.id)
        self.busy += width
        return True
