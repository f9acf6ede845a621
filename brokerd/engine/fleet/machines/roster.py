"""Every machine that the market holds, from its `purchase` record to its `release`."""

from collections import defaultdict
from collections.abc import Iterable

from brokerd.engine.fleet.holders import Holders
from brokerd.engine.fleet.interface import Surroundings
from brokerd.engine.fleet.machines.stock import Kept, Stock
from brokerd.engine.fleet.machines.vm import TRANSITIONS, Trigger, Vm, vm_id
from brokerd.engine.fleet.provider import SimulatedProvider
from brokerd.engine.jobs.book import by_number
from brokerd.engine.journal import in_parts, time_text
from brokerd.engine.stored import Entries, Stored
from policies import Source


class Roster:
    """All changes to a VM pass through here, so that a step stores only those that changed."""

    def __init__(
        self, books: Surroundings, stored: Stored, provider: SimulatedProvider | None
    ) -> None:
        self._jobs, self._journal, self._provider = books.jobs, books.journal, provider
        kept = stored.one("machines", dict[str, Kept]) or {}
        self.stocks = {
            name: Stock(kind, kept.get(name) or Kept(), books)
            for name, kind in books.config.as_market.instance_types.items()
        }
        self.holders = {name: Holders(books.jobs) for name in self.stocks}
        self.last_number = stored.one("last_vm", int) or 0
        self.vms: dict[str, Vm] = {}
        self.crews: dict[str, list[Vm]] = {}
        """The VMs that each job holds."""
        self.troubled: set[str] = set()
        """The jobs that hold a VM which has ended, or is about to."""
        self.hopeful: set[str] = set()
        """The jobs whose VMs may all be ready by now."""
        self._bought: list[tuple[Vm, str]] = []
        self._ended: list[Vm] = []
        self._changed: set[str] = set()
        self._unknown_types: set[str] = set()
        for vm in sorted(stored.all("vm", Vm).values(), key=by_number):
            self._restore(vm)
        for job_id in self.crews:
            self._note_holder(job_id)

    def types_in_use(self) -> set[str]:
        billed = {name for name, stock in self.stocks.items() if any(stock.bill.vms.values())}
        return billed | self._unknown_types | {vm.instance_type for vm in self._ended}

    def launch(self, stock: Stock, zone: str | None, price_per_hour: float, reason: str) -> Vm:
        number = self.last_number = self.last_number + 1
        name, now_s = stock.kind.name, float(stock.now_s)
        vm = Vm(vm_id(self._jobs.slot, number), number, name, zone, now_s, now_s)
        stock.bill.open(vm, price_per_hour)
        self.vms[vm.id] = stock.booting[vm.id] = stock.free[vm.id] = vm
        self._bought.append((vm, reason))
        self._changed.add(vm.id)
        if self._provider:
            self._provider.launch(vm.id, number, name, zone)
        return vm

    def move(self, vm: Vm, trigger: Trigger, at_s: float, reason: str = "") -> bool:
        """Apply a trigger, and tell whether it changed anything."""
        if (state := TRANSITIONS[vm.state].get(trigger)) is None:
            return False
        stock, at_s = self.stocks[vm.instance_type], max(float(at_s), vm.bought_s)
        vm.state = state
        if vm.id in stock.booting and not vm.is_booting:
            del stock.booting[vm.id]
            stock.usage.booting_s += 0 if state == "failed" else at_s - vm.bought_s
            vm.since_s = at_s
        self._changed.add(vm.id)
        if not TRANSITIONS[state]:
            self._end(vm, stock, at_s, reason)
        if vm.job is not None:
            (self.hopeful if state == "ready" else self.troubled).add(vm.job)
        return True

    def assign(self, job_id: str, vms: list[Vm]) -> None:
        self.crews[job_id] = sorted(vms, key=by_number)
        self.hopeful.add(job_id)
        for vm in vms:
            vm.job = job_id
            del self.stocks[vm.instance_type].free[vm.id]
        self._note_holder(job_id)
        self.note_changes(vms)

    def put_to_work(self, job_id: str) -> None:
        for vm in self.crews[job_id]:
            stock = self.stocks[vm.instance_type]
            stock.usage.idle_s += stock.now_s - vm.since_s
            stock.working += 1
            vm.since_s = float(stock.now_s)
        self._note_holder(job_id)
        self.note_changes(self.crews[job_id])

    def dismiss(self, job_id: str, worked_until_s: float | None) -> None:
        """Free a job's VMs, which have worked until a time or else not at all."""
        self.troubled.discard(job_id)
        self.hopeful.discard(job_id)
        self.note_changes(self.crews[job_id])
        self.holders[self.crews[job_id][0].instance_type].remove(job_id)
        for vm in self.crews.pop(job_id):
            stock, vm.job = self.stocks[vm.instance_type], None
            if worked_until_s is not None:
                stock.working -= 1
                vm.since_s = worked_until_s
            if vm.ended_s is None:
                stock.free[vm.id] = vm

    def note_changes(self, vms: Iterable[Vm]) -> None:
        self._changed.update(vm.id for vm in vms)

    def write_purchases(self) -> None:
        groups = defaultdict(list)
        for vm, reason in self._bought:
            groups[vm.instance_type, vm.zone, reason].append(vm)
        self._bought = []
        for (_, _, reason), vms in groups.items():
            self._write("purchase", reason, vms, price_per_hour=vms[0].first_price)

    def write_releases(self) -> None:
        """Write off the VMs that have ended. No job may hold one by now."""
        groups = defaultdict(list)
        for vm in sorted(self._ended, key=by_number):
            self.stocks[vm.instance_type].just_lost.clear()
            assert vm.job is None
            assert vm.ended_s is not None
            if vm.state != "failed":
                self.stocks[vm.instance_type].usage.idle_s += max(0, vm.ended_s - vm.since_s)
            taken_s = vm.ended_s if vm.state == "lost" else None
            groups[vm.instance_type, vm.zone, vm.reason, taken_s].append(self.vms.pop(vm.id))
        self.note_changes(self._ended)
        self._ended = []
        for (_, _, reason, taken_s), vms in groups.items():
            ended = {} if taken_s is None else {"ended": time_text(taken_s)}
            self._write("release", reason, vms, **ended)

    def entries(self, *, changed_only: bool) -> Entries:
        ids = sorted(self._changed) if changed_only else self.vms
        return {
            "machines": {name: stock.kept for name, stock in self.stocks.items()},
            "last_vm": self.last_number,
            **{f"vm/{each}": self.vms.get(each) for each in ids},
        }

    def forget_changes(self) -> None:
        self._changed.clear()

    def _note_holder(self, job_id: str) -> None:
        crew = self.crews[job_id]
        zones = [vm.zone for vm in crew if vm.zone is not None]
        source = Source(len(zones), zones[0] if zones else None)
        self.holders[crew[0].instance_type].put(self._jobs.open[job_id], source, len(crew))

    def _end(self, vm: Vm, stock: Stock, at_s: float, reason: str) -> None:
        vm.ended_s, vm.reason = at_s, reason
        stock.free.pop(vm.id, None)
        self._ended.append(vm)
        stock.just_lost[vm.zone] += vm.state == "lost"
        if vm.state == "failed":
            stock.bill.refund(vm)
        else:
            stock.bill.close(vm, at_s)
        if self._provider:
            self._provider.end(vm.id)
            if vm.job is not None:
                self._provider.halt(vm.job, at_s)

    def _write(self, kind: str, reason: str, vms: list[Vm], **fields: object) -> None:
        name, zone = vms[0].instance_type, vms[0].zone
        if zone is not None:
            fields["zone"] = zone
        option = "on_demand" if zone is None else "spot"
        for ids in in_parts([vm.id for vm in vms]):
            self._journal.write(
                kind, reason, instance_type=name, option=option, count=len(ids), **fields, vms=ids
            )

    def _restore(self, vm: Vm) -> None:
        self.vms[vm.id] = vm
        # A config without the VM's type is refused, once all the books are open.
        if (stock := self.stocks.get(vm.instance_type)) is None:
            self._unknown_types.add(vm.instance_type)
            return
        if vm.ended_s is None:
            stock.bill.hold(vm)
        else:
            self._ended.append(vm)
            stock.just_lost[vm.zone] += vm.state == "lost"
        if vm.is_booting:
            stock.booting[vm.id] = vm
        if vm.job is not None:
            self.crews.setdefault(vm.job, []).append(vm)
            (self.hopeful if vm.state in ("booting", "ready") else self.troubled).add(vm.job)
            stock.working += self._jobs.open[vm.job].state == "running"
        elif vm.ended_s is None:
            stock.free[vm.id] = vm
