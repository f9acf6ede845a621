import json

import pytest

from streams.events import BadEventError, decode, decode_stored, encode

JOB = {
    "type": "job",
    "time": "2025-01-01T12:00:00Z",
    "id": "a",
    "instance_type": "m",
    "duration": 9,
}


def read(fields, in_pool=False):
    return decode(json.dumps(JOB | fields).encode(), in_pool)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("dealine", "deadline"),
        ("Deadline", "deadline"),
        ("dead_line", "deadline"),
        ("cuont", "count"),
        ("counts", "count"),
        ("bidd", "bid"),
        ("maxWait", "max_wait"),
        ("max-wait", "max_wait"),
        ("max_wiat", "max_wait"),
        ("penality", "penalty"),
        ("interuptable", "interruptible"),
        ("costumer", None),
        *[(own, None) for own in ("account", "amount", "uid", "_id", "tier", "pid", "colour", "")],
    ],
)
def test_a_near_miss_is_told_from_a_senders_own_field_and_neither_is_read(written, meant):
    job = read({written: 7})
    assert [miss.meant for miss in job.near_misses] == ([meant] if meant else [])
    assert job.model_dump() == read({}).model_dump()


def test_a_field_that_would_do_nothing_if_spelt_rightly_is_no_near_miss():
    assert read({"Setup": "1m"}).near_misses
    assert not read({"Setup": "1m"}, in_pool=True).near_misses
    assert not read({"ID": 7, "Resources": {}, "dealine": None}).near_misses


def test_a_near_miss_inside_a_bid_is_named_by_its_path():
    steps = [{"within": "1h", "amount": 5, "amuont": 4}]
    (miss,) = read({"bid": {"kind": "steps", "steps": steps}}).near_misses
    assert str(miss) == "'bid.steps.0.amuont' looks like a misspelling of `bid.steps.0.amount`"
    assert miss.field == "bid"


def test_a_job_that_is_invalid_for_a_near_miss_is_told_so():
    with pytest.raises(BadEventError, match=r"duration: is required; 'duraton' looks like"):
        read({"duration": None, "duraton": "1h"})


@pytest.mark.parametrize("value", [3, {"a": [1]}, "x" * 50_000, float("inf")])
def test_near_misses_outlast_being_stored_and_stay_small(value):
    job = read({"cuont": value, "bid": {"kind": "log", "base": 9, "slope": 1, "per": 9, "Per": 1}})
    stored = encode(job)
    assert len(stored) < 300
    assert set(map(str, decode_stored(stored).near_misses)) == set(map(str, job.near_misses))
    assert len(job.near_misses) == 2
