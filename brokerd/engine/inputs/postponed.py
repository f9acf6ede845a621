"""Events whose time has not come. They are part of the state, so none is ever read twice."""

import heapq
from collections.abc import Iterator, Sequence

from msgspec import Raw

from brokerd.config import Config
from brokerd.engine.step import Refusal, Step
from brokerd.engine.stored import Entries, Stored
from streams.events import (
    Control,
    JobEnd,
    JobRequest,
    Mark,
    Origin,
    Stamped,
    decode_stored,
    encode,
    stamp,
)
from streams.times import format_time


class Postponed:
    def __init__(self, config: Config, stored: Stored) -> None:
        self._limits, self._slot_s = config.limits, config.slot_s
        packed = stored.all("held", tuple[Raw, Origin])
        self._events = {int(number): _unpack(*each) for number, each in packed.items()}
        self._last_number = stored.one("last_held", int) or 0
        self._by_time = sorted((stamped.time_s, number) for number, stamped in self._events.items())
        self._changed: set[int] = set()

    def __len__(self) -> int:
        return len(self._events)

    def sort_out(
        self, step: Step, events: Sequence[Stamped], refusals: list[Refusal]
    ) -> list[Stamped]:
        """Give the new and the postponed events that take effect in a step, in order.

        The other new ones are postponed, or added to `refusals`.
        """
        if not (events or self._by_time):
            return []
        now_s, horizon_s = step.time_s, self._limits.horizon
        ready, early, far = [], [], []
        for stamped in events:
            if abs(stamped.time_s - now_s) > horizon_s:
                far.append(stamped)
            elif stamped.time_s > now_s or (step.interim and _needs_boundary(stamped)):
                early.append(stamped)
            else:
                ready.append(stamped)
        for stamped in sorted(far):
            cause = f"time: further than `limits.horizon` from the clock ({format_time(now_s)})"
            refusals.append(Refusal(stamped, cause))
        ready += self._take_due(step)
        for stamped in sorted(early):
            if self._has_room_for(stamped, now_s):
                self._add(stamped)
            else:
                cause = "dated later, and `limits.max_held_events` are waiting; send it when due"
                refusals.append(Refusal(stamped, cause))
        return sorted(ready)

    def before(self, time_s: float) -> Iterator[Stamped]:
        """Yield those dated before a time, without visiting the others."""
        nodes = [0]
        while nodes:
            node = nodes.pop()
            if node < len(self._by_time) and self._by_time[node][0] < time_s:
                yield self._events[self._by_time[node][1]]
                nodes += [2 * node + 1, 2 * node + 2]

    def job_ids(self) -> set[str]:
        return {each.key for each in self._events.values() if type(each.event) is JobRequest}

    def entries(self, *, changed_only: bool) -> Entries:
        numbers = self._changed if changed_only else self._events
        packed = {f"held/{number}": _pack(self._events.get(number)) for number in numbers}
        return {"last_held": self._last_number, **packed}

    def forget_changes(self) -> None:
        self._changed.clear()

    def _take_due(self, step: Step) -> list[Stamped]:
        due, kept = [], []
        while self._by_time and self._by_time[0][0] <= step.time_s:
            entry = _, number = heapq.heappop(self._by_time)
            if step.interim and _needs_boundary(self._events[number]):
                kept.append(entry)
            else:
                due.append(self._events.pop(number))
                self._changed.add(number)
        for entry in kept:
            heapq.heappush(self._by_time, entry)
        return due

    def _has_room_for(self, stamped: Stamped, now_s: float) -> bool:
        # Events dated far ahead must not crowd out what the next boundary needs.
        imminent = stamped.time_s <= (now_s // self._slot_s + 1) * self._slot_s
        return len(self) < self._limits.max_held_events + imminent * self._limits.max_open_jobs

    def _add(self, stamped: Stamped) -> None:
        number = self._last_number = self._last_number + 1
        self._events[number] = stamped
        self._changed.add(number)
        heapq.heappush(self._by_time, (stamped.time_s, number))


def _needs_boundary(stamped: Stamped) -> bool:
    return isinstance(stamped.event, JobEnd | Control)


def _pack(stamped: Stamped | None) -> tuple[Raw, Origin] | None:
    return None if stamped is None else (Raw(encode(stamped.event)), stamped.origin)


def _unpack(payload: Raw, origin: Origin) -> Stamped:
    event = decode_stored(bytes(payload))
    assert not isinstance(event, Mark)
    return stamp(event, origin)
