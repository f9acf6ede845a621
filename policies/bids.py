"""The most that a customer pays for a job, by the time from its submission to its completion."""

import math
from bisect import bisect_left
from typing import Literal

import numpy as np
from msgspec import Struct

from policies.market import Floats


class Bid(Struct, frozen=True, array_like=True, gc=False):
    """A bid never rises with time and is never negative."""

    base: float
    kind: Literal["flat", "log", "linear", "steps"] = "flat"
    slope: float = 0.0
    per_s: float = 1.0
    within_s: tuple[float, ...] = ()
    amounts: tuple[float, ...] = ()

    def at(self, elapsed_s: float) -> float:
        """Give the amount for a completion this long after submission."""
        if self.kind == "flat":
            return self.base
        if self.kind == "steps":
            step = bisect_left(self.within_s, elapsed_s)
            return self.amounts[step] if step < len(self.amounts) else 0.0
        periods = elapsed_s / self.per_s
        decay = math.log(periods) if self.kind == "log" else periods
        amount = self.base - self.slope * decay
        return amount if amount > 0 else 0.0

    def along(self, elapsed_s: Floats) -> Floats:
        """Give `at` for many times at once."""
        if self.kind == "flat":
            return np.full(elapsed_s.shape, self.base)
        if self.kind == "steps":
            return np.array([*self.amounts, 0.0])[np.searchsorted(self.within_s, elapsed_s)]
        periods = elapsed_s / self.per_s
        decay = np.log(periods) if self.kind == "log" else periods
        return np.maximum(0.0, self.base - self.slope * decay)
