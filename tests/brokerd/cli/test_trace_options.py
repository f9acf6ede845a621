"""An option takes effect on some file or is refused, and a file without events is named."""

from dataclasses import fields

import pytest

from streams.traces import ReadOptions, unused
from tests.brokerd.cli.reading import picked

EVENTS = (
    '{"type":"job","time":"2025-01-06T09:00:00Z","id":"j","instance_type":"small","duration":9}'
)
NYISO = "Time Stamp,Name,LBMP ($/MWHr)\n01/06/2025 00:00,WEST,1.5\n"
SPOT = "Timestamp,InstanceType,AvailabilityZone,SpotPrice,OS\n2025-01-06T09:00Z,m,a,1,SUSE\n"
JOBS = "time,duration,cpu\n2025-01-06 09:00,1h,2\n"
SWF = "; UnixStartTime: 1736154000\n1 0 0 60 4" + " -1" * 13


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (NYISO, "--timezone=UTC"),
        (SPOT, "--timezone=Asia/Tokyo"),
        (NYISO, "--zone=EAST"),
        (NYISO, "--currency=EUR"),
        (NYISO, "--date-order=dmy"),
        (SPOT, "--date-order=dmy"),
        (NYISO, "--decimal=,"),
        (NYISO, "--instance-type=small"),
        (NYISO, "--machine-cpus=8"),
        (SWF, "--machine-memory-gib=8"),
        (SWF, "--log-start=2020-01-01"),
        (SWF, "--duration-unit=1h"),
        (SWF, "--fields=JobID,Submit,Elapsed,NCPUS"),
        (EVENTS, "--encoding=cp1252"),
        (EVENTS, "--max-wait=1h"),
        (EVENTS, "--any-type"),
        (EVENTS, "--bid-factor=2"),
        (SPOT, "--column=product=System"),
        (SPOT, "--column=customer=OS"),
    ],
)
def test_an_option_without_effect_is_refused(convert, text, flag):
    events, err = convert(text, flag, "-c", "c.toml")
    assert not events
    assert f"brokerd: {flag.partition('=')[0]}" in err


def test_every_option_of_the_user_is_watched():
    others = {"allow_gaps", "fleet", "shapes", "columns", "used"}
    assert {field.name for field in fields(ReadOptions)} - others == set(unused._PURPOSES)


def test_options_that_repeat_what_a_file_says_are_accepted(convert):
    flags = "--timezone=US/Eastern --zone=WEST --currency=usd --date-order=mdy --decimal=."
    assert convert(NYISO, *flags.split(), "--encoding=cp1252") == convert(NYISO)


def test_an_option_may_serve_one_file_and_leaves_the_others_alone(convert):
    files = {"a": NYISO, "b": JOBS, "c": SPOT, "d": "time,duration,cpu,N\n1736158000,1h,2,3"}
    flags = "--timezone=Asia/Tokyo --column=product=OS --column=count=N"
    events, err = convert(files, *flags.split())
    assert picked(events, "start", "product", "count")[::2] == [
        ("2025-01-06T05:00:00Z", None, None),
        (None, "SUSE", None),
    ]
    assert picked(events, "time", "count")[1::2] == [
        ("2025-01-06T00:00:00Z", 2),
        ("2025-01-06T10:06:40Z", 6),
    ]
    assert not err


def test_a_known_layout_takes_another_column_and_keeps_its_own_clock(convert):
    text = "datetime_beginning_ept,pnode_name,area,total_lmp_da,energy_da\n2025-01-06,N,DOM,9,7\n"
    events, _ = convert(text, "--column=zone=area", "--column=price_per_mwh=energy_da")
    assert picked(events, "zone", "price_per_mwh", "start") == [("DOM", 7, "2025-01-06T05:00:00Z")]


def test_a_full_mapping_reads_a_known_layout_as_any_table(convert):
    flags = ["--column=start=Time Stamp", "--column=zone=Name", "--column=price_per_mwh=Loss"]
    text = "Time Stamp,Name,LBMP,Loss\n2025-01-06 00:00,W,9,1\n2025-01-06 01:00,W,9,2\n"
    events, _ = convert(text, *flags, "--currency=CAD", "--timezone=UTC")
    assert picked(events, "price_per_mwh", "currency") == [(1, "CAD"), (2, "CAD")]


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ('{"SpotPriceHistory": []}', "it holds no records"),
        (NYISO.partition("\n")[0], "it holds no records"),
        (NYISO.replace("1.5", "-"), "all that it holds was skipped"),
    ],
)
def test_a_file_without_events_is_named_beside_one_that_has_some(convert, text, why):
    events, err = convert({"a": text, "b": EVENTS})
    assert len(events) == 1
    assert f"warning: a: it gives no events, because {why}" in err
