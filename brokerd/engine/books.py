"""Everything that a market knows, put together from its stored state."""

from brokerd.config import Config
from brokerd.engine.core import Core
from brokerd.engine.deciding.view import SlotView
from brokerd.engine.fleet.interface import RentedFleet, Surroundings
from brokerd.engine.fleet.machines.fleet import Machines
from brokerd.engine.fleet.pool.fleet import Pool
from brokerd.engine.fleet.provider import SimulatedProvider
from brokerd.engine.inputs.postponed import Postponed
from brokerd.engine.inputs.recent import Recent
from brokerd.engine.jobs.book import JobBook
from brokerd.engine.jobs.lifecycle import Lifecycle
from brokerd.engine.journal import Journal
from brokerd.engine.limits.guard import Guard
from brokerd.engine.money.reservations import Reservations
from brokerd.engine.prices.book import PriceBook
from brokerd.engine.sites import OwnSites
from brokerd.engine.stored import Entries, Part, Stored


class Books:
    """Only the engine's steps take all of this. Each part is given the others that it needs."""

    def __init__(self, config: Config, stored: Stored, keep_decisions: bool) -> None:
        self.config = config
        self.market = market = config.as_market
        self.rentable = [name for name, kind in market.instance_types.items() if kind.rentable]
        self.core = core = stored.one("core", Core) or Core.new(config)
        self.ledger = ledger = core.ledger
        self.journal = journal = Journal(config.market, core.decisions_written, keep_decisions)
        self.postponed = Postponed(config, stored)
        self.recent = Recent(config, stored)
        self.prices = prices = PriceBook(config, stored)
        self.jobs = jobs = JobBook(stored, core.slot or 0)
        self.lifecycle = lifecycle = Lifecycle(config, jobs, self.recent, ledger, journal)
        self.reservations = reservations = Reservations(config, stored, jobs.slot, ledger, journal)
        self.sites = OwnSites(market, stored, ledger, journal)
        surroundings = Surroundings(config, jobs, lifecycle, prices, reservations, ledger, journal)
        self.provider: SimulatedProvider | None = None
        if config.fleet == "machines" and config.provider == "simulated":
            self.provider = SimulatedProvider(market, jobs, prices, stored)
        self.fleet: RentedFleet = (
            Pool(surroundings, stored)
            if config.fleet == "pool"
            else Machines(surroundings, stored, self.provider)
        )
        self.guard = Guard(config, core, jobs, self.fleet, reservations)
        self._parts: list[Part] = [self.postponed, self.recent, prices, jobs]
        self._parts += [reservations, self.sites, self.fleet, *filter(None, [self.provider])]

    @property
    def slot(self) -> int:
        return self.jobs.slot

    def move_to(self, slot: int) -> None:
        self.core.slot = slot
        self.jobs.move_to(slot)
        self.reservations.forget_ended(slot)

    def view(self) -> SlotView:
        """Show the books as they are now, to a policy."""
        shown, completed = self.core.last_number_shown, self.lifecycle.completed
        return SlotView(
            self.market, self.jobs, self.fleet, self.prices, self.guard, shown, completed
        )

    def entries(self, *, changed_only: bool) -> Entries:
        self.core.decisions_written = self.journal.written
        entries: Entries = {"core": self.core}
        for part in self._parts:
            entries |= part.entries(changed_only=changed_only)
        return entries

    def forget_changes(self) -> None:
        for part in self._parts:
            part.forget_changes()
