"""What one plan leaves for the next. The bookings themselves are the engine's."""

from hashlib import blake2b

import numpy as np
from msgspec import Struct

from policies.market import Floats

_PRICE_DIGITS = 5


class Memory(Struct):
    slot: int = 0
    """When the plan in force was made."""
    slots: int = 0
    """How far it looked."""
    prices: list[tuple[int, int, int, float]] = []
    """Its congestion prices above 0, each after its site, slot and resource."""
    gap: float = 0.0
    jobs_outside: int = 0
    expected: str = ""
    """The fingerprint that the next slot has if nothing changes."""

    def keep_prices(self, prices: Floats) -> None:
        self.prices = [
            (place, slot, resource, float(f"{prices[place, slot, resource]:.{_PRICE_DIGITS}g}"))
            for place, slot, resource in np.argwhere(prices).tolist()
        ]

    def prices_from(self, now: int, shape: tuple[int, ...]) -> Floats:
        """Shift the prices to this slot. They are only a first guess, so any sites will do."""
        prices = np.zeros(shape)
        for place, slot, resource, price in self.prices:
            ahead = self.slot + slot - now
            if place < shape[0] and 0 <= ahead < shape[1] and resource < shape[2]:
                prices[place, ahead, resource] = price
        return prices


def comparable(table: Floats) -> Floats:
    """Give equal tables the same bytes."""
    # Sums in another order differ in their last bits, and adding 0 turns -0 into 0.
    return np.asarray(np.where(np.isnan(table), np.inf, table).round(5) + 0.0)


def fingerprint(facts: object, *tables: Floats) -> str:
    """Hash plain values and `comparable` tables. A class's `repr` would change with its fields."""
    digest = blake2b(repr(facts).encode(), digest_size=12)
    for table in tables:
        digest.update(table.tobytes())
    return digest.hexdigest()
