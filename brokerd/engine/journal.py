"""Collects a step's decisions and gives each its header."""

from functools import lru_cache

from streams.records import SCHEMA, AnyDecision
from streams.times import format_time

PRICE_DECIMALS = 9
# About a quarter of the largest record that Kafka takes by default.
_MAX_VMS_PER_RECORD = 10_000

time_text = lru_cache(maxsize=4096)(format_time)


class Journal:
    """Ids count up within a slot, so they stay unique even if a market's state is reset."""

    def __init__(self, market: str, written: int, keep: bool) -> None:
        self.keeps = keep
        self.written = written
        self.policy = ""
        self.decisions: list[AnyDecision] = []
        self._market = market
        self._id_prefix = ""
        self._time = ""

    def move_to(self, slot: int, time_s: float) -> None:
        if self.keeps:
            self._id_prefix, self._time = f"{self._market}:{slot}:", time_text(time_s)

    def write(self, kind: str, reason: str, **fields: object) -> None:
        if self.keeps:
            self.begin(kind, reason).update(fields)

    def begin(self, kind: str, reason: str) -> AnyDecision:
        """Add a record that has only its header so far."""
        self.written += 1
        record: AnyDecision = {
            "type": kind,
            "id": f"{self._id_prefix}{self.written}",
            "schema": SCHEMA,
            "market": self._market,
            "time": self._time,
            "policy": self.policy,
            "reason": reason,
        }
        self.decisions.append(record)
        return record


def in_parts(vms: list[str]) -> list[list[str]]:
    """Cut a list of VM ids into as many as it takes for each to fit into a record."""
    return [vms[i : i + _MAX_VMS_PER_RECORD] for i in range(0, len(vms), _MAX_VMS_PER_RECORD)]
