"""Our own events, one JSON object a line."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from operator import attrgetter
from typing import Any, get_args

import msgspec

from streams.events import (
    BadEventError,
    BidStep,
    CurveBid,
    Event,
    JobRequest,
    Mark,
    Stamped,
    decode,
    fields_of,
    stamp,
)
from streams.events.near_misses import meant_by
from streams.traces.files import TraceFile
from streams.traces.summary import BATCH_EVENTS, Glance

_OBJECT_ON_A_LINE = re.compile(rb"^\{[ \t]*\S", re.MULTILINE)
_EVENT_FIELDS = frozenset(name for model in get_args(Event) for name in model.model_fields)
_JOB_FIELDS = tuple(JobRequest.model_fields)
# A file with more fields of its own than this is scanned by the full decoder.
_MAX_HARMLESS_FIELDS = 128
_MAX_WARNINGS = 10
# msgspec takes no name that JSON has to escape.
_PLAIN_NAME = re.compile(r'[^"\\\x00-\x1f]+')
_NAMELESS_TYPES = frozenset(
    {"job_cancel", "job_finish", "job_fail", "spot_interruption", "spot_capacity", "control"}
    | {"vm_ready", "vm_failed", "vm_notice", "vm_lost", "vm_ended"}
)


def recognises(head: bytes) -> bool:
    """Say whether any early line opens a JSON object; the first line may be a damaged one."""
    return _OBJECT_ON_A_LINE.search(head) is not None


def scan(file: TraceFile) -> Iterator[list[Glance]]:
    """Glance at the events in batches, in the file's order, without checking every field."""
    harmless, batch = _EVENT_FIELDS, list[Glance]()
    for number, lines in file.line_batches():
        glances = _glance_at(lines, harmless)
        if glances is None:
            glances = [Glance.at(event) for event in _decode(file, number, lines)]
            if len(more := harmless | _harmless_fields(lines)) <= _MAX_HARMLESS_FIELDS:
                harmless = more
        batch += glances
        if len(batch) >= BATCH_EVENTS:
            yield batch
            batch = []
    if batch:
        yield batch


def _harmless_fields(lines: list[bytes]) -> set[str]:
    names = {name for line in lines for name in fields_of(line) or ()}
    return {
        name for name in names if _PLAIN_NAME.fullmatch(name) and not meant_by(name, _JOB_FIELDS)
    }


@lru_cache(maxsize=16)
def _glance_decoder(harmless: frozenset[str]) -> Callable[[bytes], Glance]:
    """Make a decoder that fails on any other field, as that may be a near miss."""
    step = _only(BidStep.model_fields)
    bid = _only(CurveBid.model_fields, steps=list[step])  # type: ignore[valid-type]
    others = harmless - {*Glance.__struct_fields__, "bid"}
    return msgspec.json.Decoder(_only(others, Glance, bid=float | bid | None)).decode


def _only(unread: Iterable[str], base: type = msgspec.Struct, **read: Any) -> Any:
    names = {f"unread_{number}": name for number, name in enumerate(sorted(unread))}
    kinds = dict.fromkeys(names, msgspec.Raw) | read
    fields = [(name, kind, None) for name, kind in kinds.items()]
    return msgspec.defstruct(
        "Line", fields, bases=(base,), rename=names, forbid_unknown_fields=True, gc=False
    )


def _glance_at(lines: list[bytes], harmless: frozenset[str]) -> list[Glance] | None:
    """Decode the lines cheaply, or return None if any of them needs the full decoder."""
    with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        glances = list(map(_glance_decoder(harmless), filter(None, lines)))
        for glance in glances:
            if glance.type == "job":
                usual = bool(glance.instance_type) != bool(glance.resources)
            elif glance.type == "spot_price":
                usual = bool(glance.instance_type and glance.zone)
            elif glance.type == "power_price":
                usual = bool(glance.zone and glance.currency and glance.start and glance.end)
            else:
                usual = glance.type in _NAMELESS_TYPES
            if not (usual and 1970 < glance.time.year < 2199):
                return None
        return glances
    return None


def read(file: TraceFile) -> Iterator[Event]:
    """Yield the events in the file's order."""
    for number, lines in file.line_batches():
        yield from _decode(file, number, lines)


def stream(file: TraceFile) -> Iterator[Stamped]:
    """Yield the events of a file that is in time order, with its ties put in order too."""
    waiting: list[Stamped] = []
    for number, lines in file.line_batches():
        waiting += map(stamp, _decode(file, number, lines))
        if waiting:
            # The next batch may hold more events of the latest time.
            settled = bisect_left(waiting, waiting[-1].time_s, key=attrgetter("time_s"))
            yield from sorted(waiting[:settled])
            del waiting[:settled]
    yield from sorted(waiting)


def _decode(file: TraceFile, first_number: int, lines: list[bytes]) -> list[Event]:
    events: list[Event] = []
    in_pool = file.options.fleet != "machines"
    for number, line in enumerate(lines, first_number):
        if not line or line.isspace():
            continue
        try:
            event = decode(line, in_pool)
        except BadEventError as error:
            mend = "correct or remove the line (`brokerd schema` describes the events)"
            raise file.error(str(error), mend, f"line {number}") from None
        # isinstance is slow on pydantic models.
        if type(event) is not Mark:
            events.append(event)
            if event.near_misses:
                warn_of_near_misses(file, event, f"line {number}")
    return events


def warn_of_near_misses(file: TraceFile, event: Event, place: str) -> None:
    """Warn of each misspelling once, where it first stands."""
    for miss in map(str, event.near_misses):
        is_known = any(warning.startswith(miss) for warning in file.warnings)
        if not is_known and len(file.warnings) < _MAX_WARNINGS:
            file.warnings.add(
                f"{miss} (first at {place}); such jobs run without it, or are rejected with "
                '`near_misses = "refuse"`'
            )
