"""Find one instance type's VMs for the jobs of one slot, and choose the idle ones to keep."""

from collections import defaultdict, deque

from msgspec.structs import replace

from brokerd.engine.fleet.interface import Headroom, Rents
from brokerd.engine.fleet.machines.roster import Roster
from brokerd.engine.fleet.machines.stock import Stock
from brokerd.engine.fleet.machines.vm import Vm
from policies import Source

# An idle VM pays if a job comes for it within a boot's time. Of this many such times just past,
# more than one each must have had a job for it.
_BOOTS_REMEMBERED = 5
_OPTIONS = "on_demand", "spot"


class Outfitter:
    """A policy's rents say how many VMs may be spot. None is launched that no job needs."""

    def __init__(self, roster: Roster, stock: Stock, rents: Rents, slot: int) -> None:
        self._roster, self._stock, self._slot = roster, stock, slot
        self._rents = {option: rents.get((stock.kind.name, option)) for option in _OPTIONS}
        self._spare: defaultdict[str | None, deque[Vm]] = defaultdict(deque)
        """By zone, the best to use first."""
        for vm in sorted(stock.usable(), key=self._worth_using):
            self._spare[vm.zone].append(vm)
        self._openings = {opening.zone: opening for opening in stock.openings()}
        asked = {option: rent.count if rent else 0 for option, rent in self._rents.items()}
        paid_spot = sum(vm.zone is not None and stock.is_paid(vm) for vm in stock.usable())
        self._spot_wanted = asked["spot"] + paid_spot
        self._free_of_charge = stock.free_of_charge(self._spare[None])
        self._vms_wanted = asked["on_demand"] + self._spot_wanted + self._free_of_charge
        self._asked = sum(asked.values())
        self._taken = 0
        self._set_aside: set[str] = set()

    def equip(
        self, width: int, run_slots: int, source: Source | None, *, may_use_spot: bool
    ) -> list[Vm] | None:
        """Give a job all of its VMs, launching those that are not idle, or else give it none."""
        stock = self._stock
        most_on_demand = len(self._spare[None]) + stock.on_demand_room()
        most_spot = self._warm_spot() + stock.spot_room(self._openings.values())
        wished = self._spot_share(width, run_slots) if source is None else source.spot_vms
        spot = min(width, most_spot, max(0, wished, width - most_on_demand)) if may_use_spot else 0
        if width - spot > most_on_demand:
            return None
        self._spot_wanted -= spot
        self._free_of_charge -= width - spot
        self._taken += width
        zones = (self._next_zone(source.zone if source else None) for _ in range(spot))
        chosen = source is not None
        vms = [self._vm_in(zone, self._reason("spot", chosen=chosen)) for zone in zones]
        reason = self._reason("on_demand", chosen=source is not None and spot >= wished)
        return vms + [self._vm_in(None, reason) for _ in range(width - spot)]

    def get_ready(
        self, width: int, zone: str | None, reason: str, headroom: Headroom
    ) -> list[Vm] | None:
        """Set VMs aside for a job that is to move, and give them once all are ready."""
        stock, missing = self._stock, width - len(self._spare[zone])
        openings = [opening for opening in self._openings.values() if opening.zone == zone]
        if missing > (stock.on_demand_room() if zone is None else stock.spot_room(openings)):
            return None
        if not headroom.take_for_idle(stock.kind.name, self._vms_in_use() + width):
            return None
        vms = [self._vm_in(zone, reason) for _ in range(width)]
        if all(vm.state == "ready" for vm in vms):
            return vms
        self._set_aside.update(vm.id for vm in vms)
        return None

    def release_idle(self, headroom: Headroom) -> None:
        """Keep the idle VMs that are paid for, that the policy asked for, or that should pay."""
        stock = self._stock
        spare = [vm for vm in stock.usable() if vm.id not in self._set_aside]
        unpaid = sorted((vm for vm in spare if not stock.is_paid(vm)), key=self._worth_using)
        paid = len(spare) - len(unpaid)
        asked = min(self._asked, self._vms_wanted - self._taken - paid)
        keep = min(len(unpaid), max(0, asked, self._likely_demand() - paid))
        if keep and not headroom.take_for_idle(stock.kind.name, self._vms_in_use() + keep):
            keep = 0
        for vm in unpaid[keep:]:
            self._roster.move(vm, "release", stock.now_s, "not_renewed")
        for vm in [vm for vm in stock.free.values() if vm.is_doomed]:
            self._roster.move(vm, "release", stock.now_s, "notice")

    def _vms_in_use(self) -> int:
        stock = self._stock
        return stock.on_demand_count() + stock.spot_count() - len(stock.free) + len(self._set_aside)

    def _warm_spot(self) -> int:
        return sum(len(vms) for zone, vms in self._spare.items() if zone is not None)

    def _spot_share(self, width: int, run_slots: int) -> int:
        """Choose for a job whose policy only asked for counts."""
        warm_spot, on_demand = self._warm_spot(), max(0, self._free_of_charge)
        if warm_spot + len(self._spare[None]) >= width and self._is_better_warm(run_slots):
            on_demand = max(on_demand, width - warm_spot)
        return min(width - on_demand, max(warm_spot, self._spot_wanted))

    def _is_better_warm(self, run_slots: int) -> bool:
        """Tell whether an idle on-demand VM, which needs no boot, beats a new spot VM."""
        kind, cheapest = self._stock.kind, next(iter(self._openings.values()), None)
        if cheapest is None:
            return True
        fresh = cheapest.price_per_hour * (kind.boot_slots + run_slots)
        return (kind.on_demand_per_hour or 0) * run_slots <= fresh

    def _next_zone(self, wished: str | None) -> str | None:
        may_launch = self._stock.spot_room(self._openings.values()) > 0
        if wished is not None and (
            self._spare[wished] or (may_launch and wished in self._openings)
        ):
            return wished
        warm = [vms[0] for zone, vms in self._spare.items() if vms and zone is not None]
        return min(warm, key=self._worth_using).zone if warm else next(iter(self._openings))

    def _vm_in(self, zone: str | None, reason: str) -> Vm:
        if self._spare[zone]:
            return self._spare[zone].popleft()
        price = self._stock.kind.on_demand_per_hour or 0.0
        if zone is not None:
            opening = self._openings[zone]
            price, self._openings[zone] = (
                opening.price_per_hour,
                replace(opening, room=opening.room - 1),
            )
            if opening.room == 1:
                del self._openings[zone]
        return self._roster.launch(self._stock, zone, price, reason)

    def _reason(self, option: str, *, chosen: bool) -> str:
        if rent := self._rents[option]:
            return rent.reason
        return "chosen" if chosen else "cover"

    def _worth_using(self, vm: Vm) -> tuple[bool, bool, float, int]:
        stock = self._stock
        return not stock.is_paid(vm), vm.state != "ready", stock.bill.price_of(vm), vm.number

    def _likely_demand(self) -> int:
        """Note this slot's demand, and count the VMs that jobs have lately come for often."""
        kept = self._stock.kept
        since = self._slot - _BOOTS_REMEMBERED * self._stock.kind.boot_slots
        kept.demand = [(slot, vms) for slot, vms in kept.demand if slot > since]
        if self._taken:
            kept.demand.append((self._slot, self._taken))
        counts = sorted((vms for _, vms in kept.demand), reverse=True)
        return counts[_BOOTS_REMEMBERED] if len(counts) > _BOOTS_REMEMBERED else 0
