import json
import random

import pytest

from streams.events import BadEventError, JobRequest, decode, encode, stamp

NOON = "2025-01-01T12:00:00Z"
JOB = {"type": "job", "id": "a", "instance_type": "m", "duration": "1h30m"}
SPOT = {"type": "spot_price", "instance_type": "m", "zone": "z", "price_per_hour": 0.5}
POWER = {
    "type": "power_price",
    "zone": "FI",
    "start": "2025-01-02T00:00:00Z",
    "end": "2025-01-02T01:00:00Z",
    "price_per_mwh": -4.5,
    "currency": "EUR",
}
FRAME = b"\x00\x00\x00\x01\x2c"
STEPS = [{"within": "1h", "amount": 5}, {"within": "2h", "amount": 3}]
IN_ORDER_OF_EFFECT = [
    POWER,
    SPOT,
    SPOT | {"zone": "zz"},
    {"type": "spot_interruption", "instance_type": "m", "zone": "z", "count": 2},
    {"type": "control", "buying": "pause"},
    JOB,
    JOB | {"id": "b", "bid": 4},
    JOB | {"id": "c", "bid": {"kind": "log", "base": 9, "slope": 1, "per": "10m"}},
    JOB | {"id": "d", "bid": {"kind": "steps", "steps": STEPS}},
    {"type": "job_cancel", "id": "a"},
    {"type": "job_finish", "id": "b"},
]


def record(fields):
    return json.dumps({"time": NOON} | fields).encode()


def test_a_job_gets_its_defaults_and_unknown_fields_are_ignored():
    job = decode(record(JOB | {"colour": "red"}))
    assert (job.duration, job.count, job.bid, job.interruptible) == (5400, 1, None, False)


@pytest.mark.parametrize("fields", [*IN_ORDER_OF_EFFECT, {"type": "watermark"}, {"type": "end"}])
def test_an_event_is_written_as_it_was_given(fields):
    assert json.loads(encode(decode(record(fields)))) == {"time": NOON} | fields


def test_json_in_schema_registry_framing_is_read():
    assert decode(FRAME + record(JOB)) == decode(record(JOB))


def test_times_are_written_in_utc():
    job = decode(record(JOB | {"time": "2025-01-01T17:30:00+05:30"}))
    assert json.loads(encode(job))["time"] == NOON


BAD_RECORDS = [
    (None, "empty"),
    (b" " * 65_537, "65537 bytes"),
    (b'{"id":"\xff"}', "not valid UTF-8 at byte 7"),
    (b"{", "not valid JSON"),
    (b"[]", "not a JSON object"),
    (FRAME + b"\x06job\x02a\xff", "Schema Registry framing .schema 300.*Avro.*not valid UTF-8"),
    (FRAME + b"\x00\n\x03job", "Schema Registry .*Protobuf.*not valid JSON"),
    (FRAME + b"2", "Schema Registry .*not a JSON object"),
    (FRAME + record({"type": "job_cancel"}), "^id: is required"),
    (FRAME[:4], "^not valid JSON"),
    (b"{}", "type: is required"),
    (record({"type": "jbo"}), "'jbo' is unknown"),
    (record({"type": "job_cancel"}), "id: is required"),
    (record({"type": "control"}), "at least one of"),
    (record(JOB | {"time": "2025-01-01T12:00:00"}), "time: .*timezone"),
    (record(JOB | {"time": "2200-01-01T00:00:00Z"}), "time: .*less than"),
    (record(JOB | {"instance_type": None}), "^instance_type: is required, or `resources`"),
    (record(JOB | {"instance_type": None, "resources": {}}), "^resources: .*at least 1"),
    (record(JOB | {"instance_type": None, "resources": {"cpu": -1}}), "^resources.cpu: .*got -1"),
    (record(JOB | {"count": "2"}), "count: .*got '2'"),
    (record(JOB | {"duration": "soon"}), "duration: write a duration"),
    (record(JOB | {"bid": "high"}), "bid: should be a number"),
    (record(JOB | {"bid": {"kind": "steps", "steps": STEPS[::-1]}}), "longer `within`"),
    (record(SPOT | {"price_per_hour": float("nan")}), "price_per_hour: "),
    (record(POWER | {"end": POWER["start"]}), "`end` must be after `start`"),
]


@pytest.mark.parametrize(("payload", "cause"), BAD_RECORDS, ids=[bad[1] for bad in BAD_RECORDS])
def test_a_bad_record_is_refused_with_its_cause(payload, cause):
    with pytest.raises(BadEventError, match=cause):
        decode(payload)


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_effect_is_time_then_kind_then_content(seed):
    earlier = JOB | {"time": "2025-01-01T13:59:59+02:00"}
    events = [decode(record(fields)) for fields in [earlier, *IN_ORDER_OF_EFFECT]]
    assert sorted(random.Random(seed).sample(events, len(events)), key=stamp) == events


@pytest.mark.parametrize("resources", [{"cpu": 1}, ["a bucket"], "many"])
def test_resources_beside_a_type_are_ignored_as_they_always_were(resources):
    assert decode(record(JOB | {"resources": resources})) == decode(record(JOB))


@pytest.mark.parametrize(
    "written",
    [1735732800, 1735732800.0, "1735732800", 1735732800000, 1735732800 * 10**6, 1735732800 * 10**9],
)
def test_a_unix_time_is_read_in_any_unit(written):
    unix, plain = (record(JOB | {"time": time, "deadline": time}) for time in (written, NOON))
    assert decode(unix) == decode(plain)


def test_null_is_the_same_as_leaving_a_field_out():
    optional = [name for name, field in JobRequest.model_fields.items() if not field.is_required()]
    nulls = dict.fromkeys(optional) | JOB
    assert decode(record(nulls)) == decode(record(JOB))
    with pytest.raises(BadEventError, match="duration: is required"):
        decode(record(JOB | {"duration": None}))


@pytest.mark.parametrize("fields", [JOB, JOB | {"time": None}, SPOT])
def test_an_event_without_a_time_gets_its_records(fields):
    event = decode(json.dumps(fields).encode(), timestamp_ms=1735732800250)
    assert event.time.isoformat() == "2025-01-01T12:00:00.250000+00:00"


def test_a_stated_time_outranks_the_records():
    assert decode(record(JOB | {"own": 1}), timestamp_ms=10**12) == decode(record(JOB))


@pytest.mark.parametrize(
    ("fields", "timestamp_ms"), [(JOB, None), (JOB, -1), (JOB, 2**62), ({"type": "end"}, 10**12)]
)
def test_a_time_is_required_of_a_mark_and_where_the_record_has_none(fields, timestamp_ms):
    with pytest.raises(BadEventError, match="time: is required"):
        decode(json.dumps(fields).encode(), timestamp_ms=timestamp_ms)


def test_the_pool_ignores_a_senders_own_field_that_has_the_name_of_a_newer_one():
    payload = record(JOB | {"setup": {"image": "debian"}})
    assert decode(payload, in_pool=True) == decode(record(JOB))
    with pytest.raises(BadEventError, match="setup: write a duration"):
        decode(payload)
