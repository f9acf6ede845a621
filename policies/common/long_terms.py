"""On machines, reserve for more than a week only on the evidence of past weeks' bills."""

import math
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from msgspec import Struct

from policies.actions import Action, Gauge, Rent
from policies.common.break_even import SpotOffer
from policies.market import InstanceType, Market
from policies.units import DAY_S, HOUR_S
from policies.view import View, Yard

REASONS = {
    "proven_saving": "It would have saved its fee and a margin in nearly every week of late, "
    "and the trend leaves work for it to the end of its term."
}
MARGIN = 0.15

_WEEK_S = 7 * DAY_S
# The evidence is a quarter of the term, within these bounds.
_FEWEST_WEEKS, _MOST_WEEKS = 3, 26
# One week in so many may fail, for a holiday or an outage.
_WEEKS_PER_EXCUSE = 13
# Counts are rounded down to so many binary digits, which bounds the state.
_COUNT_BITS = 5
_PARTS = 10_000


class Week(Struct, array_like=True):
    """Each of the first `vms` reservations would have saved this share of the on-demand price."""

    vms: int = 0
    share: float = 0.0


class Bills(Struct):
    """What reservations would have saved on one type, week by week."""

    began_s: int
    """When the week under way began."""
    savings: dict[int, int] = {}
    """That week's pairs from `SpotOffer.savings`, added up in `_PARTS` of a VM-second."""
    weeks: list[Week] = []
    """The oldest first."""

    def record(self, vms: int, spot: SpotOffer, seconds: int) -> None:
        for count, share in spot.savings(vms):
            spare_bits = max(0, count.bit_length() - _COUNT_BITS)
            level = count >> spare_bits << spare_bits
            self.savings[level] = self.savings.get(level, 0) + round(share * _PARTS) * seconds

    def close_weeks(self, now_s: int, bar: float) -> None:
        """Sum up each week that has ended. Time that was never recorded saved nothing."""
        while now_s >= self.began_s + _WEEK_S:
            saved, week = 0, Week()
            for level in sorted(self.savings, reverse=True):
                saved += self.savings[level]
                if (share := saved / (_PARTS * _WEEK_S)) >= bar:
                    week = Week(level, share)
                    break
            self.weeks = [*self.weeks[1 - _MOST_WEEKS :], week]
            self.began_s, self.savings = self.began_s + _WEEK_S, {}


class Case(NamedTuple):
    """The evidence for one type. Each field is published as a gauge."""

    weeks_missing: int
    last_week_vms: int
    steady_vms: int = 0
    """The level that paid in the last week, and in all others but the excused."""
    trend_vms: int = 0
    """The level at the end of a term that begins now, if any fall goes on."""
    proven_vms: int = 0
    saving: float = 0.0
    """What each of the proven reservations saves in a term, at the least, before its fee."""


def has_long_term(kind: InstanceType, market: Market) -> bool:
    offer = kind.reservation
    return bool(market.fleet == "machines" and offer and offer.term_slots * market.slot_s > _WEEK_S)


def review(view: View, bills: dict[str, Bills], margin: float = MARGIN) -> Iterator[Action]:
    """Add the slot that ended to each type's bills, publish the case, and buy what it proves."""
    market, now_s = view.market, view.slot * view.market.slot_s
    if market.fleet == "pool" and not bills:
        return
    kinds = {name: k for name, k in market.instance_types.items() if has_long_term(k, market)}
    for name in bills.keys() - kinds.keys():
        del bills[name]
    for name, kind in kinds.items():
        assert kind.reservation is not None
        assert kind.on_demand_per_hour is not None
        term_s = kind.reservation.term_slots * market.slot_s
        fee = market.reservation_fee(kind.reservation)
        rent = kind.on_demand_per_hour * term_s / HOUR_S
        bar = fee * (1 + margin) / rent
        yard, fleet = view.yard(name), view.fleet(name)
        held = yard.held_on_demand + sum(zone.held for zone in yard.zones)
        past = bills.setdefault(name, Bills(now_s))
        past.close_weeks(now_s - market.slot_s, bar)
        past.record(held, _spot_instead(kind, yard, fleet.reserved), market.slot_s)
        past.close_weeks(now_s, bar)
        case = make_case(past.weeks, term_s / _WEEK_S, bar, rent)
        for figure, value in (*case._asdict().items(), ("fee", fee)):
            yield Gauge(f"reservation_{figure}", value, name)
        # A reservation that would begin idle can as well be bought later.
        if (count := min(min(case.proven_vms, held) - fleet.reserved, fleet.reserved_room)) > 0:
            yield Rent(name, "reserved", count, "proven_saving")


def make_case(weeks: list[Week], term_weeks: float, bar: float, rent: float) -> Case:
    """Weigh the last weeks. A week counts if it saved `bar`, a share of a term's `rent`."""
    needed = min(_MOST_WEEKS, max(_FEWEST_WEEKS, int(term_weeks / 4)))
    weeks = weeks[-needed:]
    # The bar may have risen since a week was summed up.
    levels = [week.vms if week.share >= bar else 0 for week in weeks]
    if len(levels) < needed:
        return Case(needed - len(levels), levels[-1] if levels else 0)
    steady = min(sorted(levels)[needed // _WEEKS_PER_EXCUSE], levels[-1])
    # Medians, so that neither a burst nor a holiday is taken for a trend.
    half = needed // 2
    earlier, later = median(levels[:half]), median(levels[-half:])
    fall = max(0, earlier - later) * (half / 2 + term_weeks) / (needed - half)
    # They are slow to show a sudden fall, though. After a new low, nobody knows where it ends.
    trend = 0 if levels[-1] < min(levels[:-1]) else max(0, math.floor(later - fall))
    proven = min(steady, trend)
    shares = (week.share for week, level in zip(weeks, levels, strict=True) if level >= proven > 0)
    return Case(0, levels[-1], steady, trend, proven, math.fsum(shares) / needed * rent)


def _spot_instead(kind: InstanceType, yard: Yard, reserved: int) -> SpotOffer:
    """Tell how many of the VMs held would be spot if nothing were reserved, and at what price."""
    vms = sum(zone.held for zone in yard.zones)
    cost = math.fsum(zone.held * zone.price_per_hour for zone in yard.zones)
    # While on-demand VMs are paid for, spot is evidently no way out for the covered ones either.
    covered = yard.held_on_demand if yard.held_on_demand <= reserved else 0
    covered = min(covered, yard.spot_room)
    for zone in yard.zones:
        taken = min(covered, zone.room)
        vms, cost, covered = vms + taken, cost + taken * zone.price_per_hour, covered - taken
    if not vms:
        return SpotOffer()
    return SpotOffer(vms, min(1.0, cost / vms / (kind.on_demand_per_hour or 1)))
