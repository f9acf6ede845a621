"""The reservations in force. Each is owed for its whole term, used or not."""

import math

import numpy as np
from msgspec import Struct

from brokerd.config import Config
from brokerd.engine.journal import Journal, time_text
from brokerd.engine.money.ledger import Ledger, rent_nanos, to_nanos
from brokerd.engine.stored import Entries, Stored
from policies import Reservation
from policies.market import Floats, Ints
from streams.times import DAY_S, HOUR_S


class _Bought(Struct):
    count: int
    until: int
    per_hour: float
    """Still owed for each hour of the term."""
    fee_per_slot: float = 0.0
    is_owned: bool = False
    """The config lists it, as the operator had it before."""


class Proposal(Struct):
    total: int
    """How many reservations of the type would be in force with those proposed."""
    until: int


def standing_proposals(stored: Stored) -> dict[str, Proposal]:
    return stored.one("proposals", dict[str, Proposal]) or {}


class Reservations:
    def __init__(
        self, config: Config, stored: Stored, slot: int, ledger: Ledger, journal: Journal
    ) -> None:
        self._market, self._ledger, self._journal = config.as_market, ledger, journal
        self._only_proposes = config.provider == "external"
        self._proposals = standing_proposals(stored)
        by_type = stored.one("reservations", dict[str, list[_Bought]]) or {}
        self._by_type = {name: [r for r in rs if not r.is_owned] for name, rs in by_type.items()}
        for name, kind in sorted(config.instance_types.items()):
            self._by_type[name] = [
                _Bought(r.count, int(r.until.timestamp() // config.slot_s), r.per_hour, 0.0, True)
                for r in kind.owned_reservations
            ] + self._by_type.get(name, [])
        self._keep_lasting(slot)

    def types_in_use(self) -> set[str]:
        return set(self._by_type)

    def count(self, instance_type: str) -> int:
        return self._counts.get(instance_type, 0)

    def ahead(self, instance_type: str, slot: int, slots: int) -> Ints:
        """Count those in force in each slot from this one."""
        counts = np.zeros(slots, dtype=np.int64)
        for each in self._by_type.get(instance_type, ()):
            counts[: each.until - slot] += each.count
        return counts

    def fees_ahead(self, instance_type: str, slot: int, slots: int) -> Floats:
        """Give what they cost in each slot from this one, upfront fees apart."""
        fees = np.zeros(slots)
        for each in self._by_type.get(instance_type, ()):
            fees[: each.until - slot] += each.count * each.per_hour * self._market.slot_hours
        return fees

    def commitment(self, slot: int) -> float:
        """Add up the share of each one's fee, paid or not, that belongs to its time left."""
        return math.fsum([(r.until - slot) * r.count * r.fee_per_slot for r in self._all])

    def buy(self, instance_type: str, count: int, slot: int, reason: str) -> None:
        offer, slot_s = self._market.instance_types[instance_type].reservation, self._market.slot_s
        assert offer is not None
        if self._only_proposes:
            self._propose(instance_type, offer, count, slot, reason)
            return
        until = slot + offer.term_slots
        fee_per_slot = offer.upfront / offer.term_slots + offer.per_hour * slot_s / HOUR_S
        bought = _Bought(count, until, offer.per_hour, fee_per_slot)
        self._by_type.setdefault(instance_type, []).append(bought)
        self._keep_lasting(slot)
        self._ledger.pay("reserved", count * to_nanos(offer.upfront))
        self._journal.write(
            "purchase",
            reason,
            instance_type=instance_type,
            option="reserved",
            count=count,
            price_per_hour=offer.per_hour,
            upfront=offer.upfront,
            until=time_text(until * slot_s),
        )

    def settle(self, slot: int) -> None:
        """Pay the running fees of a slot that has ended."""
        for each in self._all:
            self._pay(each, slots=1)

    def forget_ended(self, slot: int) -> None:
        if self._by_type or self._proposals:
            self._keep_lasting(slot)

    def pay_off(self, slot: int) -> None:
        """Book all that is still owed for those that the market bought."""
        for each in (each for each in self._all if not each.is_owned):
            self._pay(each, slots=each.until - slot)
            each.per_hour = 0.0

    def entries(self, *, changed_only: bool) -> Entries:
        proposals = {"proposals": self._proposals} if self._only_proposes else {}
        return {"reservations": self._by_type, **proposals}

    def forget_changes(self) -> None:
        """Do nothing: they are few, and stored whole."""

    def _propose(
        self, instance_type: str, offer: Reservation, count: int, slot: int, reason: str
    ) -> None:
        """Ask a person to buy them. A policy may ask in every slot, so repeat it once a day."""
        total, slot_s = self.count(instance_type) + count, self._market.slot_s
        standing = self._proposals.get(instance_type)
        if standing is None or total > standing.total:
            self._proposals[instance_type] = Proposal(total, slot + math.ceil(DAY_S / slot_s))
            self._journal.write(
                "proposal",
                reason,
                instance_type=instance_type,
                count=count,
                price_per_hour=offer.per_hour,
                upfront=offer.upfront,
                term_s=offer.term_slots * slot_s,
            )

    def _keep_lasting(self, slot: int) -> None:
        self._by_type = {
            name: lasting
            for name, bought in self._by_type.items()
            if (lasting := [each for each in bought if each.until > slot])
        }
        self._all = [each for bought in self._by_type.values() for each in bought]
        self._counts = {name: sum(r.count for r in rs) for name, rs in self._by_type.items()}
        self._proposals = {name: p for name, p in self._proposals.items() if p.until > slot}

    def _pay(self, bought: _Bought, slots: int) -> None:
        vm_seconds = bought.count * slots * self._market.slot_s
        self._ledger.pay("reserved", rent_nanos(bought.per_hour, vm_seconds))
