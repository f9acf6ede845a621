import json
import random
import re
import tracemalloc

import pytest

from streams.times import format_time
from streams.traces import Trace, sorting

NEW_YEAR_S = 1_735_689_600


def power(start_h, end_h, price, zone="FI", currency="EUR"):
    start, end = (format_time(NEW_YEAR_S + 3600 * hour) for hour in (start_h, end_h))
    fields = {"start": start, "end": end, "price_per_mwh": price, "currency": currency}
    return {"type": "power_price", "time": format_time(NEW_YEAR_S), "zone": zone, **fields}


def spot(second, price, **fields):
    series = {"instance_type": "m", "zone": "a", **fields}
    time = format_time(NEW_YEAR_S + second)
    return {"type": "spot_price", "time": time, "price_per_hour": price, **series}


@pytest.fixture
def write(tmp_path):
    def write(*files):
        for number, events in enumerate(files):
            (tmp_path / f"f{number}").write_text("\n".join(map(json.dumps, events)))
        return [tmp_path / f"f{number}" for number in range(len(files))]

    return write


def warnings(paths):
    with Trace(paths) as trace:
        return trace.warnings


def test_repeats_neighbours_and_other_series_are_no_conflicts(write):
    events = [spot(0, 1), spot(0, 1), spot(1, 2), spot(0, 3, zone="b"), spot(0, 4, product="SUSE")]
    events += [power(0, 1, 5), power(0, 2, 5), power(2, 3, 6), power(0, 1, 7, zone="EE")]
    assert warnings(write(events, events)) == []


def test_each_feed_gets_a_count_an_example_and_advice(write):
    first = [spot(0, 0.25), spot(0, 0.5), spot(9, 1), spot(9, 2), power(0, 24, 5)]
    of_power, of_spot = warnings(write(first, [power(3, 4, 5, currency="SEK")]))
    assert re.match(
        "1 power price .* 'FI' at 2025-01-01T03:00:00Z has 5 EUR in .*f0 and 5 SEK in .*f1; give",
        of_power,
    )
    assert re.match("2 spot prices .* has 0.25 and 0.5 in .*f0; .*--column product=", of_spot)


@pytest.mark.parametrize("seed", range(5))
def test_the_count_is_that_of_comparing_every_pair(write, monkeypatch, seed):
    monkeypatch.setattr(sorting, "RUN_EVENTS", 16)
    draw = random.Random(seed)
    starts = [draw.randrange(300) for _ in range(100)]
    spans = sorted((at, at + draw.choice([1, 1, 2, 20]), draw.randrange(3)) for at in starts)
    expected = sum(
        any(end > start and other != price for _, end, other in spans[:index])
        for index, (start, _, price) in enumerate(spans)
    )
    (warning,) = warnings(write([power(*span) for span in draw.sample(spans, len(spans))]))
    assert warning.startswith(f"{expected} power prices")


def test_memory_does_not_follow_the_number_of_prices(write, monkeypatch):
    def peak_bytes(held):
        monkeypatch.setattr(sorting, "RUN_EVENTS", held)
        tracemalloc.start()
        try:
            assert warnings(paths) == []
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    paths = write([spot(second, second) for second in range(12_000)])
    assert peak_bytes(500) < peak_bytes(20_000) / 3
