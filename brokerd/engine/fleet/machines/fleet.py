"""The fleet of machines, behind the interface that the engine knows."""

import math
from collections import defaultdict
from collections.abc import Collection
from itertools import takewhile

from msgspec.structs import replace

from brokerd.engine.fleet.holders import Holders
from brokerd.engine.fleet.interface import Claim, Headroom, Surroundings, Wishes
from brokerd.engine.fleet.machines.outfitter import Outfitter
from brokerd.engine.fleet.machines.promises import booking_for, claim_of
from brokerd.engine.fleet.machines.roster import Roster
from brokerd.engine.fleet.machines.runs import Runs
from brokerd.engine.fleet.machines.stock import Stock
from brokerd.engine.fleet.machines.vm import Vm, was_bought
from brokerd.engine.fleet.provider import SimulatedProvider
from brokerd.engine.fleet.worst_case import worst_price_per_hour, worst_rent
from brokerd.engine.stored import Entries, Stored
from policies import Fleet, Job, Place, Yard
from policies.market import Floats, Ints
from streams.errors import quoted
from streams.events import SpotEvent, SpotPrice, VmEvent, VmFailed
from streams.records import FleetState
from streams.times import HOUR_S


class Machines:
    def __init__(
        self, books: Surroundings, stored: Stored, provider: SimulatedProvider | None
    ) -> None:
        self._slot_s, self._settings = books.config.slot_s, books.config.machines
        self._jobs, self._boards, self._provider = books.jobs, books.prices.spot, provider
        self._roster = Roster(books, stored, provider)
        self._stocks = self._roster.stocks
        self._runs = Runs(books, self._roster)

    def types_in_use(self) -> set[str]:
        return self._roster.types_in_use()

    def offer(self, instance_type: str) -> Fleet:
        return self._stocks[instance_type].offer()

    def yard(self, instance_type: str) -> Yard:
        return self._stocks[instance_type].yard()

    def holders(self, instance_type: str) -> Holders:
        return self._roster.holders[instance_type]

    def paid_ahead(self, instance_type: str, slots: int) -> Ints:
        return self._stocks[instance_type].paid_ahead(slots)

    def state(self, instance_type: str) -> FleetState:
        return self._stocks[instance_type].state()

    def is_refused(self, instance_type: str) -> bool:
        return self._stocks[instance_type].is_resting()

    def bookings(
        self, places: dict[str, Place], admitted_ids: Collection[str]
    ) -> tuple[dict[str, Place], set[str]]:
        jobs, slot, booked, too_late = self._jobs.open, self._jobs.slot, {}, set()
        for job_id, place in places.items():
            stretches = booking_for(jobs[job_id], place.stretches, slot, self._slot_s)
            booked[job_id] = replace(place, stretches=stretches or place.stretches)
            if stretches is None:
                too_late.add(job_id)
        for job in (jobs[job_id] for job_id in admitted_ids if job_id not in places):
            if booking_for(job, job.run_from(job.due), slot, self._slot_s) is None:
                too_late.add(job.id)
        return booked, too_late

    def spot_on_offer(self, instance_type: str) -> int:
        stock = self._stocks[instance_type]
        doomed = len(stock.free) - len(stock.usable())
        return max(0, stock.spot_count() - doomed) + stock.spot_room(stock.openings())

    def claim(self, job: Job) -> Claim:
        kind = self._stocks[job.instance_type].kind
        return claim_of(job, kind, self._slot_s, self._settings.max_overrun)

    def worst_cost(
        self, instance_type: str, vms: Ints, period_starts: Ints, more_reserved: Ints | int = 0
    ) -> Floats:
        # A job cannot leave its spot VMs for one that is reserved or paid, so those do not count.
        return worst_rent(self._stocks[instance_type].kind, self._slot_s, vms, period_starts)

    def owed(self, instance_type: str) -> float:
        stock = self._stocks[instance_type]
        return stock.owed_s() * worst_price_per_hour(stock.kind) / HOUR_S

    def cannot_wait(self, instance_type: str, zone: str) -> bool:
        """Say no: slots are short, and a new VM takes a boot anyway."""
        return False

    def hear(self, event: SpotEvent | VmEvent, replace_at_s: float | None) -> str | None:
        if isinstance(event, VmEvent):
            return self._hear_of_vm(event)
        for loss in self._provider.losses(event) if self._provider else ():
            self._hear_of_vm(loss)
        if isinstance(event, SpotPrice):
            self._reprice(event)
        return None

    def settle(self) -> None:
        for stock in self._stocks.values():
            oldest = next(iter(stock.booting.values()), None)
            stock.bill.settle(stock.now_s + self._slot_s, oldest.bought_s if oldest else math.inf)

    def begin_slot(self, *, missed: bool) -> None:
        for stock in () if missed else self._stocks.values():
            if stock.booting:
                self._time_out_launches(stock)
        self._runs.set_back_troubled()
        self._runs.look_at_overdue(may_stop=not missed)

    def provide(self, wishes: Wishes, headroom: Headroom) -> None:
        jobs, slot, runs = self._jobs, self._jobs.slot, self._runs
        launching, moving = defaultdict(list), defaultdict(list)
        for job in jobs.in_order(jobs.starts.get(slot, ())):
            if job.booked[0].site is None:
                launching[job.instance_type].append(job)
        for job_id, move in wishes.moves.items():
            moving[jobs.open[job_id].instance_type].append(move)
        runs.start_ready()
        outfitters = {
            name: Outfitter(self._roster, stock, wishes.rents, slot)
            for name, stock in self._stocks.items()
            if stock.free or name in launching or name in moving
        }
        for name, outfitter in outfitters.items():
            runs.launch(launching[name], wishes.places, outfitter)
        for name, outfitter in outfitters.items():
            for move in moving[name]:
                runs.move(move, outfitter, headroom)
        self._roster.write_purchases()
        runs.start_ready()
        for outfitter in outfitters.values():
            outfitter.release_idle(headroom)

    def open_slot(self) -> None:
        self._roster.write_releases()

    def entries(self, *, changed_only: bool) -> Entries:
        return self._roster.entries(changed_only=changed_only)

    def forget_changes(self) -> None:
        self._roster.forget_changes()

    def _hear_of_vm(self, news: VmEvent) -> str | None:
        if (vm := self._roster.vms.get(news.vm)) is None:
            was_ours = was_bought(news.vm, self._roster.last_number)
            return None if was_ours else f"this market never bought a VM {quoted(news.vm)}"
        stock, at_s = self._stocks[vm.instance_type], news.time.timestamp()
        is_refusal = isinstance(news, VmFailed) and vm.is_booting
        reason = "launch_failed" if is_refusal else "interrupted"
        if not self._roster.move(vm, news.type, at_s, reason):
            return None
        if isinstance(news, VmFailed) and is_refusal:
            self._note_refusal(vm, at_s, everywhere=news.cause == "quota")
        elif vm.state == "lost":
            stock.usage.vms_lost += 1
            if vm.zone is not None:
                self._boards[vm.instance_type].note_interruption(vm.zone)
        return None

    def _reprice(self, tick: SpotPrice) -> None:
        stock, time_s = self._stocks[tick.instance_type], tick.time.timestamp()
        self._roster.note_changes(stock.bill.reprice(tick.zone, tick.price_per_hour, time_s))
        if tick.price_per_hour > worst_price_per_hour(stock.kind):
            # They are too dear to keep, so they are left as if they were about to be taken.
            for vm in stock.bill.vms.get(tick.zone, {}).values():
                self._roster.move(vm, "vm_notice", time_s)

    def _time_out_launches(self, stock: Stock) -> None:
        now_s = stock.now_s
        before_s = now_s - stock.kind.boot_slots * self._slot_s - self._settings.launch_timeout
        for vm in list(takewhile(lambda vm: vm.bought_s <= before_s, stock.booting.values())):
            self._roster.move(vm, "release", now_s, "launch_timeout")
            self._note_refusal(vm, now_s, everywhere=False)

    def _note_refusal(self, vm: Vm, at_s: float, *, everywhere: bool) -> None:
        stock = self._stocks[vm.instance_type]
        stock.usage.launches_refused += 1
        until_s = max(at_s, stock.now_s) + self._settings.launch_backoff
        stock.rest(vm.zone, float(until_s), everywhere=everywhere)
