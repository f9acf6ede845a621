"""Bring the fields of an unusual record into the form that the event models take."""

from collections.abc import Mapping
from typing import Any

from pydantic_core import from_json, to_json

from streams.events.models import MODELS, BidStep, CurveBid, StepsBid, bid_kind
from streams.events.near_misses import NearMiss, meant_by
from streams.times import unix_time

TIME_FIELDS = ("time", "deadline", "start", "end")
# Near misses are stored with a postponed job, so they must stay small.
_MAX_NEAR_MISSES = 8
_MAX_VALUE_BYTES = 4096
_FIELDS = {name: tuple(model.model_fields) for name, model in MODELS.items()}
_BID_FIELDS: dict[str | None, tuple[str, ...]] = {
    "curve": tuple(CurveBid.model_fields),
    "table": tuple(StepsBid.model_fields),
}
_STEP_FIELDS = tuple(BidStep.model_fields)
# The first release ignored these, so a pool's senders may have fields of their own by these names.
NEWER_FIELDS = frozenset({"setup", "checkpoint_every", "actual_duration", "market"})


def tidied(written: dict[str, Any], in_pool: bool) -> tuple[dict[str, Any], list[NearMiss]]:
    """Give the fields that count, and the near misses among the others."""
    misses: list[NearMiss] = []
    kind = written.get("type")
    known = _FIELDS.get(kind, ("type",)) if isinstance(kind, str) else ("type",)
    fields = _known_fields(written, known, misses)
    _write_out_unix_times(fields)
    if isinstance(bid := fields.get("bid"), dict):
        names = _BID_FIELDS.get(bid_kind(bid), ("kind",))
        bid = fields["bid"] = _known_fields(bid, names, misses, ("bid",))
        steps = bid["steps"] if isinstance(bid.get("steps"), list) else []
        for number, step in enumerate(steps):
            if isinstance(step, dict):
                steps[number] = _known_fields(step, _STEP_FIELDS, misses, ("bid", "steps", number))
    if misses:
        # Rightly spelt, these would change nothing either.
        idle = {"id", "type"} & fields.keys() | (NEWER_FIELDS if in_pool else set())
        idle |= {"resources"} if "instance_type" in fields else set()
        misses = [miss for miss in misses if miss.meant not in idle]
    return fields, misses


def _known_fields(
    fields: Mapping[str, Any],
    known: tuple[str, ...],
    near_misses: list[NearMiss],
    within: tuple[str | int, ...] = (),
) -> dict[str, Any]:
    """Give the known fields that are not null, and add the misspelt ones to `near_misses`."""
    kept = {}
    for name, value in fields.items():
        if value is None:
            continue
        if name in known:
            kept[name] = value
        elif (meant := meant_by(name, known)) and len(near_misses) < _MAX_NEAR_MISSES:
            is_small = len(to_json(value)) <= _MAX_VALUE_BYTES
            near_misses.append(NearMiss(within, name, meant, value if is_small else "…"))
    return kept


def _write_out_unix_times(fields: dict[str, Any]) -> None:
    for name in TIME_FIELDS:
        if isinstance(value := fields.get(name), int | float | str):
            # Data frames write 2 as 2.0.
            text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
            if time := unix_time(text):
                fields[name] = time.isoformat()


def with_near_misses(encoded: bytes, near_misses: tuple[NearMiss, ...]) -> bytes:
    """Put misspelt fields back, so that the next reader finds them too."""
    fields = from_json(encoded)
    for miss in near_misses:
        inner = fields
        for part in miss.within:
            inner = inner[part]
        inner[miss.written] = miss.value
    return to_json(fields, inf_nan_mode="strings")
