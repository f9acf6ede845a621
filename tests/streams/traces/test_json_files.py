"""Spot records and events as JSON other than one event a line."""

import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from streams.errors import InputError
from streams.traces import ReadOptions, Trace

NOON = datetime(2025, 5, 6, 12, tzinfo=UTC)
TICK = {"AvailabilityZone": "a", "InstanceType": "m", "SpotPrice": "0.5", "Timestamp": NOON}
PAGE = {"ResponseMetadata": {"RetryAttempts": 0}, "SpotPriceHistory": [TICK]}
JOB = {"type": "job", "time": NOON.isoformat(), "id": "a", "instance_type": "m", "duration": 60}
LAYOUTS = {
    "on one line": lambda records: dumped(records),
    "indented": lambda records: dumped(records, indent=2, sort_keys=True),
    "a record a line": lambda records: "[\n" + ",\n".join(map(dumped, records)) + "\n]",
    "lists in a list": lambda records: dumped([[record] for record in records]),
    "no list": lambda records: "\n".join(map(dumped, records)),
    "no list, indented": lambda records: "\n".join(dumped(each, indent=2) for each in records),
}


def dumped(value, **style):
    return json.dumps(value, default=str, **style)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "x").write_text(text)
        with Trace([tmp_path / "x"], options=ReadOptions(**options)) as trace:
            return [stamped.event for stamped in trace.events()], trace.warnings

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("record", "kind"), [(TICK, "spot_price"), (PAGE, "spot_price"), (JOB, "job")]
)
def test_records_are_read_in_any_layout(read, layout, record, kind):
    events, warnings = read(LAYOUTS[layout]([record] * 2))
    assert ([(event.type, event.time) for event in events], warnings) == ([(kind, NOON)] * 2, [])


@pytest.mark.parametrize("record", [TICK, JOB])
def test_a_list_may_be_longer_than_any_line(read, record):
    assert len(read(dumped([record | {"note": "x" * 30_000}] * 40))[0]) == 40


@pytest.mark.parametrize(
    ("written", "zone"),
    [
        ("2025-05-06 12:00:00", None),
        ("2025-05-06 14:00:00", ZoneInfo("Europe/Oslo")),
        (int(NOON.timestamp() * 1000), None),
    ],
)
def test_a_spot_record_may_have_a_scripts_own_time(read, written, zone):
    (tick,), _ = read(dumped([TICK | {"Timestamp": written}]), timezone=zone)
    assert (tick.time, tick.price_per_hour, tick.product) == (NOON, 0.5, "Linux/UNIX")


def test_listed_events_are_decoded_as_lines_are(read):
    mark = {"type": "end", "time": JOB["time"]}
    events, (warning,) = read(dumped([mark, JOB | {"max_wiat": 5, "setup": "slow"}]))
    assert len(events) == 1
    assert "max_wiat" in warning
    assert "first at entry 2" in warning
    with pytest.raises(InputError, match="entry 1: setup"):
        read(dumped([JOB | {"setup": "slow"}]), fleet="machines")


def test_an_empty_list_says_that_it_is_empty(read):
    assert "it holds no records" in read("[ ]\n")[1][0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dumped([JOB, 3]), "entry 2: "),
        (dumped([TICK, JOB]), "entry 2: Timestamp: is required"),
        (dumped([JOB, JOB], indent=1)[:-2], "line 15: .* found the end of the file"),
        (dumped([JOB | {"note": "x" * 90_000}]), "a value is too long"),
        ('{"version": 1}\n' + dumped(JOB), "line 1: type: is required"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_bad_record_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
