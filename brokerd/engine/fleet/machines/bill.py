"""Bill one instance type's machines by the second, with one meter for each zone."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from msgspec import Struct, field

from brokerd.engine.fleet.machines.vm import Vm
from brokerd.engine.money.ledger import Ledger, to_nanos
from policies import InstanceType
from streams.times import HOUR_S

_MS = 1000
_MS_PER_HOUR = _MS * HOUR_S


class Span(Struct, array_like=True):
    """A time that was billed for so many VMs at one price."""

    start_s: float
    end_s: float
    price_per_hour: float
    vms: int


class Meter(Struct, array_like=True):
    """Amounts are billionths per hour times milliseconds, so that they are whole numbers."""

    price_per_hour: float
    time_s: float
    spans: list[Span] = []
    """As far back as the purchase of a VM that may yet turn out to have failed."""
    unbooked: int = 0
    """What rounding has kept out of the ledger so far."""


class Usage(Struct):
    """Sums since the market began. Times are VM-seconds."""

    paid_s: float = 0.0
    booting_s: float = 0.0
    idle_s: float = 0.0
    setup_s: float = 0.0
    lost_work_s: float = 0.0
    launches_refused: int = 0
    vms_lost: int = 0


class Account(Struct):
    on_demand: Meter | None = None
    spot: dict[str, Meter] = {}
    usage: Usage = field(default_factory=Usage)


class Bill:
    """A slot costs one sum for each zone, however many VMs there are."""

    def __init__(
        self, kind: InstanceType, account: Account, reserved: Callable[[], int], ledger: Ledger
    ) -> None:
        self._kind, self._account, self._reserved, self._ledger = kind, account, reserved, ledger
        self._on_demand_price = kind.on_demand_per_hour or 0.0
        self.vms: defaultdict[str | None, dict[str, Vm]] = defaultdict(dict)
        """Those that are being billed, by zone."""
        self._cohorts: Counter[tuple[float, bool]] = Counter()
        """How many of those were bought at each time, as spot or not."""
        if account.on_demand:
            account.on_demand.price_per_hour = self._on_demand_price

    def price_of(self, vm: Vm) -> float:
        return self._meter(vm.zone).price_per_hour

    def open(self, vm: Vm, price_per_hour: float) -> None:
        """Begin to bill a VM at a boundary, up to which every meter has been read."""
        if not self.vms[vm.zone]:
            meter = Meter(price_per_hour, vm.bought_s)
            if vm.zone is None:
                self._account.on_demand = meter
            else:
                self._account.spot[vm.zone] = meter
        self.hold(vm)
        vm.first_price = price_per_hour

    def hold(self, vm: Vm) -> None:
        """Count a VM among those that are being billed."""
        self.vms[vm.zone][vm.id] = vm
        self._cohorts[vm.bought_s, vm.zone is not None] += 1

    def close(self, vm: Vm, at_s: float) -> None:
        """Bill a VM up to its end, and for what the billing rule adds to its life."""
        meter = self._read(vm.zone, at_s)
        # News that comes late finds the meter past the end.
        overbilled_s = meter.time_s - at_s
        life_s = at_s - vm.bought_s
        rounding_s = self._kind.billed_s(math.ceil(life_s)) - life_s
        if vm.zone is None and len(self.vms[None]) <= self._reserved():
            rounding_s = 0
        else:
            rounding = _amount(vm.first_price, rounding_s)
            self._pay(vm.zone, rounding - _amount(meter.price_per_hour, overbilled_s))
        self._account.usage.paid_s += rounding_s - overbilled_s
        self._account.usage.idle_s += rounding_s
        self._remove(vm)

    def refund(self, vm: Vm) -> None:
        """Take back all that a VM has cost."""
        meter = self._meter(vm.zone)
        for span in meter.spans:
            if span.vms and span.start_s >= vm.bought_s:
                span.vms -= 1
                self._pay(vm.zone, -_amount(span.price_per_hour, span.end_s - span.start_s))
        self._account.usage.paid_s -= meter.time_s - vm.bought_s
        self._remove(vm)

    def reprice(self, zone: str, price_per_hour: float, from_s: float) -> list[Vm]:
        """Bill a zone at a new price from a time on. Give the VMs whose entries that changed."""
        if not self.vms.get(zone):
            return []
        meter, price = self._read(zone, from_s), min(price_per_hour, self._on_demand_price)
        rise, meter.price_per_hour = price - meter.price_per_hour, price
        if from_s >= meter.time_s:
            return []
        vms = self.vms[zone].values()
        self._pay(zone, sum(_amount(rise, meter.time_s - max(from_s, vm.bought_s)) for vm in vms))
        meter.spans = [piece for span in meter.spans for piece in _repriced(span, price, from_s)]
        newer = [vm for vm in vms if vm.bought_s >= from_s]
        for vm in newer:
            vm.first_price = price
        return newer

    def settle(self, now_s: float, refundable_from_s: float) -> None:
        for zone, vms in self.vms.items():
            if vms:
                meter = self._read(zone, now_s)
                meter.spans = [span for span in meter.spans if span.start_s >= refundable_from_s]

    def paid_s(self, bought_s: float, now_s: float) -> float:
        """Give the time for which a VM can be kept at no more cost than its release now."""
        return bought_s + self._kind.billed_s(math.ceil(now_s - bought_s)) - now_s

    def paid_times(self, now_s: float) -> Iterator[tuple[float, bool, int]]:
        """Yield that time for each group of VMs, whether they are spot, and their count."""
        for (bought_s, is_spot), count in self._cohorts.items():
            yield self.paid_s(bought_s, now_s), is_spot, count

    def _read(self, zone: str | None, until_s: float) -> Meter:
        meter, count = self._meter(zone), len(self.vms[zone])
        if until_s > meter.time_s:
            unreserved = count if zone is not None else max(0, count - self._reserved())
            self._pay(zone, _amount(meter.price_per_hour, until_s - meter.time_s) * unreserved)
            self._account.usage.paid_s += count * (until_s - meter.time_s)
            meter.spans.append(Span(meter.time_s, float(until_s), meter.price_per_hour, unreserved))
            meter.time_s = float(until_s)
        return meter

    def _pay(self, zone: str | None, amount: int) -> None:
        meter = self._meter(zone)
        meter.unbooked += amount
        nanos = (meter.unbooked + _MS_PER_HOUR // 2) // _MS_PER_HOUR
        meter.unbooked -= nanos * _MS_PER_HOUR
        self._ledger.pay("on_demand" if zone is None else "spot", nanos)

    def _meter(self, zone: str | None) -> Meter:
        meter = self._account.on_demand if zone is None else self._account.spot[zone]
        assert meter is not None
        return meter

    def _remove(self, vm: Vm) -> None:
        del self.vms[vm.zone][vm.id]
        self._cohorts[cohort := (vm.bought_s, vm.zone is not None)] -= 1
        if not self._cohorts[cohort]:
            del self._cohorts[cohort]
        if vm.zone is not None and not self.vms[vm.zone]:
            del self.vms[vm.zone], self._account.spot[vm.zone]


def _repriced(span: Span, price_per_hour: float, from_s: float) -> list[Span]:
    before = Span(span.start_s, min(span.end_s, from_s), span.price_per_hour, span.vms)
    after = Span(max(span.start_s, from_s), span.end_s, price_per_hour, span.vms)
    return [piece for piece in (before, after) if piece.start_s < piece.end_s]


def _amount(price_per_hour: float, seconds: float) -> int:
    return to_nanos(price_per_hour) * round(seconds * _MS)
