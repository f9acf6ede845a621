"""How many VMs the running and booked stretches take, by place and slot."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from policies import Market, Stretch
from policies.market import TOLERANCE, Floats, Ints


class Occupancy:
    """Holds the present counts and their later changes, so a stretch's end costs nothing."""

    def __init__(self, slot: int) -> None:
        self._slot = slot
        self._changes: defaultdict[tuple[str | None, str], dict[int, int]] = defaultdict(dict)

    def advance(self, slot: int) -> None:
        """Move on to the next slot."""
        for changes in self._changes.values():
            if count := changes.pop(self._slot, 0) + changes.pop(slot, 0):
                changes[slot] = count
        self._slot = slot

    def add(self, instance_type: str, stretches: Iterable[Stretch], sign: int = 1) -> None:
        now = self._slot
        for stretch in stretches:
            start, end, count = stretch.start, stretch.end, sign * stretch.count
            if end <= now:
                continue
            if start < now:
                start = now
            changes = self._changes[stretch.site, instance_type]
            if change := changes.pop(start, 0) + count:
                changes[start] = change
            if change := changes.pop(end, 0) - count:
                changes[end] = change

    def last_end(self) -> int:
        """Give the slot from which nothing is taken."""
        return max((max(c) for c in self._changes.values() if c), default=self._slot)

    def rented_now(self, instance_type: str) -> int:
        changes = self._changes.get((None, instance_type))
        return changes.get(self._slot, 0) if changes else 0

    def vms(self, site: str | None, instance_type: str, slots: Ints) -> Ints:
        """Count the VMs in each of these slots."""
        changes = self._changes.get((site, instance_type), {})
        when = sorted(changes)
        levels = np.cumsum([0, *(changes[slot] for slot in when)], dtype=np.int64)
        return levels[np.searchsorted(when, slots, side="right")]

    def load(self, market: Market, site: str, slots: Ints) -> Floats:
        """Give a site's resource vector in each of these slots."""
        load = np.zeros((len(slots), len(market.resources)))
        for name, size in market.vm_size.items():
            if self._changes.get((site, name)):
                load += self.vms(site, name, slots)[:, None] * size
        return load

    def first_overload(self, market: Market, site: str, extra: "Occupancy") -> int | None:
        """Find the first slot in which `extra` raises a site's load beyond its capacity."""
        turns = {
            slot
            for occupancy in (self, extra)
            for name in market.instance_types
            for slot in occupancy._changes.get((site, name), ())
        }
        slots = np.array(sorted(turns), dtype=np.int64)
        added = extra.load(market, site, slots)
        load = self.load(market, site, slots) + added
        # A site that shrank over a restart may be overloaded already, through no fault of the plan.
        over = ((added > 0) & (load > market.capacity[site] * (1 + 1e-12) + TOLERANCE)).any(axis=1)
        return int(slots[over.argmax()]) if over.any() else None

    def sites(self) -> list[str]:
        return sorted({site for site, _ in self._changes if site is not None})
