"""Launch the VMs that the books hold and the cloud lacks, unless a safeguard forbids it."""

import logging
from functools import partial

from brokerd.cloud.books import Books
from brokerd.cloud.interface import Cause, Cloud, LaunchRefusedError, Order, SetupError
from brokerd.cloud.inventory import Inventory
from brokerd.cloud.reports import Reports
from brokerd.cloud.status import Status
from brokerd.config import Config
from brokerd.daemon.runtime.host import Host

MAX_DUDS = 3

logger = logging.getLogger(__name__)


class Launcher:
    def __init__(
        self,
        config: Config,
        cloud: Cloud,
        host: Host,
        inventory: Inventory,
        reports: Reports,
        status: Status,
    ) -> None:
        self._config, self._cloud, self._host = config, cloud, host
        self._inventory, self._reports, self._status = inventory, reports, status
        rentable = [name for name, kind in config.instance_types.items() if kind.on_demand_per_hour]
        self._type_to_check = min(rentable, default=None)
        self._setup_fault: str | None = None
        self._announced: set[str] = set()

    async def launch_missing(self, books: Books, duds: int, until_s: float) -> None:
        """Work until a time, so that a large purchase delays no release and no report."""
        await self._check_setup()
        self._note_halt(duds)
        self._announced &= books.orders.keys()
        launched = self._inventory.by_vm()
        # Every earlier VM counts, listed or not, since another copy may just have launched it.
        taken = len(self._inventory.alive())
        for vm, order in books.orders.items():
            if vm in launched:
                continue
            taken += 1
            is_answered = vm in self._announced or self._reports.has_told(vm, "vm_failed")
            if order.is_booting and not is_answered and self._may_launch(order, taken):
                await self._launch(order)
                self._note_halt(duds)
                if self._host.now_s() >= until_s:
                    return

    async def _check_setup(self) -> None:
        if self._type_to_check is not None:
            try:
                await self._host.compute(partial(self._cloud.check, self._type_to_check))
            except SetupError as error:
                self._setup_fault = str(error)
            self._type_to_check = None

    def _note_halt(self, duds: int) -> None:
        fault = self._setup_fault
        if fault is None and duds >= MAX_DUDS:
            fault = f"the VMs of {MAX_DUDS} purchases in a row did not become ready"
        halted = fault and f"launching has stopped: {fault}; fix that, and restart this process"
        if halted and halted != self._status.halted:
            logger.error("%s", halted)
        self._status.halted = halted

    def _may_launch(self, order: Order, number: int) -> bool:
        if self._host.now_s() - order.bought_s > self._config.machines.launch_timeout:
            self._refuse(order, "stale", "other", "it was bought over `launch_timeout` ago")
        elif self._status.halted:
            self._refuse(order, "halted", "other", "launching has stopped")
        elif number > self._status.max_vms:
            self._refuse(order, "cap", "quota", f"--max-vms is {self._status.max_vms}")
        else:
            return True
        return False

    async def _launch(self, order: Order) -> None:
        market = f"spot in {order.zone}" if order.zone else "on demand"
        what = f"{order.vm}: {order.instance_type}, {market}"
        if not self._status.spends:
            logger.info("would launch %s", what)
            self._announced.add(order.vm)
            return
        try:
            instance = await self._host.compute(partial(self._cloud.launch, order))
        except LaunchRefusedError as error:
            self._refuse(order, error.cause, error.cause, str(error))
        except SetupError as error:
            self._setup_fault = str(error)
            self._refuse(order, "other", "other", str(error))
        else:
            self._inventory.note(instance, self._host.now_s())
            self._status.launches["launched"] += 1
            logger.info("launched %s, as %s", what, instance.id)
        await self._host.sleep(self._cloud.launch_gap_s)

    def _refuse(self, order: Order, outcome: str, cause: Cause, why: str) -> None:
        logger.warning("%s is not launched: %s", order.vm, why)
        self._status.launches[outcome] += 1
        self._reports.tell_failure(cause, order.vm, self._host.now_s())
