"""Known intervals are written in local time, sorted in many ways, and must come back."""

from datetime import UTC, datetime, timedelta
from itertools import product
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pytest

from streams.errors import InputError
from streams.traces import ReadOptions, Trace

BERLIN = ZoneInfo("Europe/Berlin")
AUTUMN, SPRING = datetime(2024, 10, 27, 1, tzinfo=UTC), datetime(2024, 3, 31, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)


class Price(NamedTuple):
    zone: str
    start: datetime
    end: datetime
    amount: float


def shown(moment):
    return moment.astimezone(BERLIN).replace(tzinfo=None)


def old_clock_end(price):
    return shown(price.start) + (price.end - price.start)


LAYOUTS = {
    "starts": ("start,zone,price_per_mwh", lambda p: shown(p.start)),
    "ends": ("end,zone,price_per_mwh", lambda p: shown(p.end)),
    "ends by the old clock": ("end,zone,price_per_mwh", old_clock_end),
    "both ends": ("start,end,zone,price_per_mwh", lambda p: f"{shown(p.start)},{shown(p.end)}"),
    "both by the old clock": (
        "start,end,zone,price_per_mwh",
        lambda p: f"{shown(p.start)},{old_clock_end(p)}",
    ),
    "a date and a time": ("date,time,zone,price_per_mwh", lambda p: f"{shown(p.start):%F,%R}"),
    "a date and two times": (
        "date,start,end,zone,price_per_mwh",
        lambda p: f"{shown(p.start):%F,%R},{shown(p.end):%R}",
    ),
    "ENTSO-E": (
        "MTU (CET/CEST),Area,Day-ahead Price (EUR/MWh)",
        lambda p: f"{shown(p.start)} - {old_clock_end(p)}",
    ),
}
ORDERS = {
    "time, then zone": lambda p, _: (p.start, p.zone),
    "zone, then time": lambda p, _: (p.zone, p.start),
    "the clock's face": lambda p, text: (text[:16], p.start, p.zone),
}


@pytest.fixture
def read(tmp_path):
    def read(header, rows, **options):
        (tmp_path / "table").write_text("\n".join([header, *rows]) + "\n")
        options = ReadOptions(timezone=BERLIN, currency="EUR", **options)
        with Trace([tmp_path / "table"], options=options) as trace:
            return [stamped.event for stamped in trace.events()], trace.warnings

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("order", ORDERS)
def test_intervals_come_back_however_the_rows_are_sorted(read, layout, order):
    header, written = LAYOUTS[layout]
    reaches = (3, 3), (1, 3), (3, 1)
    for change, per_hour, (back, on), is_reversed in product(
        (AUTUMN, SPRING), (1, 4), reaches, (False, True)
    ):
        step = HOUR / per_hour
        prices = [
            Price(zone, change + n * step, change + (n + 1) * step, base + n)
            for zone, base in (("A", 100), ("B", 200))
            for n in range(-back * per_hour, on * per_hour)
        ]
        rows = sorted(prices, key=lambda p: ORDERS[order](p, str(written(p))), reverse=is_reversed)
        events, warnings = read(header, [f"{written(p)},{p.zone},{p.amount}" for p in rows])
        found = sorted((e.zone, e.start, e.end, e.price_per_mwh) for e in events)
        assert (found, warnings) == (prices, []), (change, per_hour, back, on, is_reversed)


def test_a_series_that_begins_in_the_second_pass_has_no_gap(read):
    events, _ = read("start,price_per_mwh", ["2024-10-27 02:00,1", "2024-10-27 03:00,2"], zone="A")
    assert [event.start for event in events] == [AUTUMN, AUTUMN + HOUR]


def test_rows_sorted_by_price_are_refused_at_the_repeated_hour(read):
    rows = [f"2024-10-27 {hour:02}:00,{price}" for price, hour in enumerate([9, 2, 14, 7, 2, 20])]
    with pytest.raises(InputError, match=r"line 3: 2024-10-27 02:00 came twice"):
        read("start,price_per_mwh", rows, zone="A")


def test_a_tariff_that_begins_in_the_skipped_hour_is_kept(read):
    (event,), _ = read("start,end,price_per_mwh", ["2024-03-31 02:00,2024-03-31 06:00,1"], zone="A")
    assert (event.start, event.end) == (SPRING, SPRING + 3 * HOUR)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,duration,cpu", "{},60,{}"),
        ("JobID|Submit|Elapsed|NCPUS", "7|{}|01:00|{}"),
        ("Timestamp,InstanceType,AZ,SpotPrice", "{},m,a,{}"),
        ("time,instance_type,zone,price_per_hour", "{},m,a,{}"),
    ],
)
def test_jobs_and_spot_prices_are_placed_by_their_order(read, header, row, step):
    times = [AUTUMN + timedelta(minutes=minutes) for minutes in (-200, -50, -10, 5, 55, 300)]
    rows = [row.format(shown(time), number) for number, time in enumerate(times, 1)]
    events, warnings = read(header, rows[::step])
    numbers = [getattr(event, "count", None) or event.price_per_hour for event in events]
    assert ([event.time for event in events], numbers, warnings) == (times, [1, 2, 3, 4, 5, 6], [])


def test_a_run_across_the_change_has_its_true_length_and_doubt_is_reported(read):
    row = "2024-10-27 01:00,2024-10-27 02:50,2024-10-27 02:10,1"
    (job,), (warning,) = read("time,start,end,cpu", [row])
    assert job.duration == 20 * 60
    assert "repeated an hour on 2024-10-27" in warning
