"""Small exports of spot prices, job logs and other tables, through `brokerd convert`."""

import json
from pathlib import Path

import pytest

from tests.brokerd.cli.reading import CONFIG, MACHINES, picked

PODS = "name,cpu_milli,memory_mib,num_gpu,gpu_milli,creation_time,deletion_time,scheduled_time\n"


def swf(number, submit=0, run=60, cpus=4, asked=-1, memory=-1, status=1, limit=-1):
    used = f"{number} {submit} 0 {run} {cpus} -1 -1"
    return f"{used} {asked} {limit} {memory} {status} 7{' -1' * 6}\n"


def task(time_s, event):
    return f"{time_s * 10**6},,42,3,,{event},ann,0,1,0.0625,0.01,0,0\n"


@pytest.mark.parametrize(
    "text",
    [
        "NEXTTOKEN\tx\nSPOTPRICEHISTORY\teu-1a\tc7.big\tLinux/UNIX\t0.25\t2025-03-01T10:00:00Z",
        "SPOTPRICEHISTORY\teu-1a\teu1-az2\tc7.big\tLinux/UNIX\t0.25\t2025-03-01T10:00:00Z",
        "SPOTINSTANCEPRICE\t.25\t2025-03-01T05:00-0500\tc7.big\tLinux/UNIX\xa0(Amazon VPC)\teu-1a",
        "spot_price;availability_zone;timestamp;instance_type\n0,25;eu-1a;1740823200000;c7.big",
        "AZ,Time,InstanceType,SpotPrice\neu-1a,2025-03-01 10:00,c7.big,0.25\nb,2025-03-01,c.b,-1",
        "eu-1a,c7.big,Linux/UNIX,0.25,2025-03-01T10:00:00+00:00",
        "time,zone,instance_type,price_per_hour\n2025-03-01T10:00Z,eu-1a,c7.big,0.25",
    ],
)
def test_every_spot_layout_gives_the_same_tick(convert, text):
    fields = "time", "instance_type", "zone", "price_per_hour", "product"
    tick = "2025-03-01T10:00:00Z", "c7.big", "eu-1a", 0.25, None
    assert picked(convert(text)[0], *fields) == [tick]


def test_swf_falls_back_on_requested_processors_and_counts_what_it_skips(convert):
    rows = swf(1, 90, cpus=-1, asked=3) + swf(2, run=-1) + swf(3, run=0) + swf(1, status=2)
    jobs, err = convert("; UnixStartTime: 1000000000\n" + rows)
    assert picked(jobs, "time", "instance_type", "count") == [("2001-09-09T01:48:10Z", "vm", 3)]
    assert err.count(": 1") == 3


def test_equal_job_numbers_in_two_files_get_different_ids(convert):
    jobs, _ = convert({"a.swf": swf(1), "b.swf": swf(1)}, "--log-start", "2020-02-03")
    assert len({job["id"] for job in jobs}) == 2
    assert jobs[0]["time"] == "2020-02-03T00:00:00Z"


def test_a_parallel_job_takes_the_cheapest_vms_that_hold_its_memory(convert):
    rows = swf(1, cpus=8) + swf(2, 1, run=1800, cpus=8, memory=8 * 2**20)
    jobs, _ = convert(rows, "-c", "c.toml", "--max-wait", "2h", "--bid-factor", "3")
    assert picked(jobs, "instance_type", "count", "max_wait") == [
        ("small", 4, "2h"),
        ("roomy", None, "2h"),
    ]
    assert [job["bid"] for job in jobs] == pytest.approx([3 * 0.4 / 60, 3 * 0.5 / 2])


def test_with_any_type_a_job_asks_for_its_share_on_each_vm_in_the_configs_words(convert):
    Path("v.toml").write_text(MACHINES.replace("cpu =", "vCPU ="))
    table = "time,duration,cpu,memory_gib,gpu,count,instance_type\n" + "".join(
        f"2025-01-06T09:0{minute}Z,60,{cells}\n"
        for minute, cells in enumerate(["3,5,0,2,", "1,2,1,1,", "1,1,0,1,roomy"])
    )
    jobs, _ = convert(table, "-c", "v.toml", "--any-type")
    assert picked(jobs, "instance_type", "resources", "count") == [
        (None, {"vCPU": 1.5, "memory_gib": 2.5}, 4),
        (None, {"vCPU": 1, "memory_gib": 2, "gpu": 1}, None),
        ("roomy", None, None),
    ]
    jobs, _ = convert(swf(1, cpus=3), "--any-type")
    assert picked(jobs, "resources", "count") == [({"cpu": 1}, 3)]


@pytest.mark.parametrize("flags", [[], ["--days", "1"]])
def test_check_counts_jobs_that_ask_for_resources_and_warns_of_those_without_a_type(
    convert, brokerd, flags
):
    job = {"type": "job", "time": "2025-01-06T09:00:00Z", "duration": "1h"}
    asks = enumerate([{"cpu": 4, "gpu": 1}, {"cpu": 9}, {"cpu": 9}, {"ram": 1}])
    lines = (json.dumps(job | {"id": str(n), "resources": resources}) for n, resources in asks)
    Path("jobs.jsonl").write_text("\n".join(lines))
    Path("v.toml").write_text(MACHINES)
    result = brokerd("check", "-c", "v.toml", "jobs.jsonl", *flags)
    said = " ".join((result.out + result.err).split())
    assert "hold 4 jobs and 0 other events" in said
    assert "2 jobs ask for 9 'cpu', which no instance type has warning" in said
    assert "1 'ram', which no instance type has; the config's resources are 'cpu', 'gpu'" in said
    assert "no spot prices for 'graphic';" in said
    Path("v.toml").write_text(CONFIG)
    assert "4 jobs ask for `resources`" in brokerd("check", "-c", "v.toml", "jobs.jsonl").err


def test_a_pod_stays_on_one_vm_where_one_holds_it_unless_a_type_is_forced(convert):
    pods = PODS + "a,4000,1024,0,0,0,70,10\nb,1000,1024,1,300,1,9,1\nc,1000,1024,4,1000,2,9,2"
    sizes = picked(convert(pods, "-c", "c.toml")[0], "instance_type", "count", "duration")
    assert sizes == [("roomy", None, "1m"), ("graphic", None, "8s"), ("graphic", 4, "7s")]
    forced, _ = convert(pods, "-c", "c.toml", "--instance-type", "small")
    assert picked(forced, "instance_type", "count") == [("small", 2), *[("small", None)] * 2]


def test_a_google_run_is_paired_across_parts_given_in_any_order(convert):
    parts = {"p2.csv": task(900, 4), "p0.csv": task(600, 0), "p1.csv": task(660, 1)}
    jobs, err = convert(parts, "--machine-cpus", "32")
    assert picked(jobs, "time", "duration", "count") == [("2011-05-01T23:00:00Z", "4m", 2)]
    assert not err


def test_google_events_saved_as_floats_are_read_alike(convert):
    rows = task(660, 1) + task(900, 4)
    floats = rows.replace("000,", "000.0,").replace(",42,3,,", ",42.0,3.0,,")
    assert convert(floats) == convert(rows)
    assert picked(convert(floats)[0], "duration") == [("4m",)]


def test_an_evicted_google_run_is_no_job_but_its_repeat_is(convert):
    rows = [(600, 1), (700, 2), (701, 0), (710, 1), (740, 4)]
    jobs, err = convert("".join(task(*row) for row in rows))
    assert picked(jobs, "duration") == [("30s",)]
    assert "evicted, failed, killed or lost: 1" in err


@pytest.mark.parametrize("has_header", [True, False])
def test_sacct_steps_and_unfinished_jobs_are_no_jobs(convert, has_header):
    fields = "State|JobID|Submit|Elapsed|AllocCPUS|NNodes|ReqMem|AllocTRES"
    rows = (
        "CANCELLED by 5|12_3|2025-07-01T12:00:00|1-00:00:05|2|1|8Gc|\n"
        "COMPLETED|12_3.batch|2025-07-01T12:00:00|1-00:00:05|2|1||\n"
        "COMPLETED|13|2025-07-01T13:00:00|05:30|2|1|1G|cpu=2,gres/gpu:a100=2,gres/gpu=2\n"
        "RUNNING|14|2025-07-01T14:00:00|00:01:00|2|1|1G|\n"
    )
    flags = [] if has_header else ["--fields", fields.replace("|", "%20,")]
    text = f"{fields}\n{rows}" if has_header else rows
    jobs, err = convert(text, *flags, "-c", "c.toml", "--timezone", "Europe/Paris")
    assert picked(jobs, "time", "duration", "instance_type", "count") == [
        ("2025-07-01T10:00:00Z", "1d5s", "roomy", None),
        ("2025-07-01T11:00:00Z", "5m30s", "graphic", 2),
    ]
    assert "job steps: 1; jobs that had not ended: 1" in err


def test_a_table_with_the_events_field_names_keeps_every_term(convert):
    jobs, _ = convert(
        "id,time,instance_type,duration,count,deadline,interruptible,divisible,max_count,bid\n"
        "j,2025-01-06T09:00Z,small,1h30m,2,2025-01-07T00:00Z,yes,TRUE,4,1.5"
    )
    fields = "id", "duration", "count", "deadline", "interruptible", "max_count", "bid"
    assert picked(jobs, *fields) == [("j", "1h30m", 2, "2025-01-07T00:00:00Z", True, 4, 1.5)]


def sacct(column, *limits):
    rows = (f"{n}|2025-07-01T12:00:0{n}|00:10:00|2|{limit}" for n, limit in enumerate(limits))
    return "\n".join([f"JobID|Submit|Elapsed|NCPUS|{column}", *rows])


@pytest.mark.parametrize(
    "log",
    [
        swf(1, run=600, cpus=2, limit=7200) + swf(2, 1, run=600, cpus=2),
        sacct("Timelimit", "02:00:00", "UNLIMITED"),
        sacct("Timelimit", "0-02:00:00", "Partition_Limit"),
        sacct("TimelimitRaw", "120", ""),
    ],
)
def test_a_logs_time_limit_is_the_estimate_and_sets_the_bid_on_machines_only(convert, log):
    on_machines, _ = convert(log, "-c", "m.toml", "--bid-factor", "3")
    assert picked(on_machines, "duration", "actual_duration") == [("2h", "10m"), ("10m", None)]
    assert [job["bid"] for job in on_machines] == pytest.approx([0.6, 0.05])
    for flags in ["-c", "c.toml"], []:
        assert picked(convert(log, *flags)[0], "duration", "actual_duration") == [("10m", None)] * 2


def test_a_bad_time_limit_is_an_error_only_where_it_is_used(convert):
    log = sacct("Timelimit", "soon")
    assert "line 2" in convert(log, "-c", "m.toml")[1]
    assert len(convert(log, "-c", "c.toml")[0]) == 1


def test_a_table_gives_the_times_that_machines_heed_unless_it_is_read_for_the_pool(convert):
    table = (
        "time,instance_type,duration,setup,checkpoint_every,actual_duration,start,end\n"
        "2025-01-06T09:00Z,small,2h,90,00:15:00,70m,,\n"
        "2025-01-06T09:01Z,small,2h,,,,2025-01-06T10:00Z,2025-01-06T10:20Z\n"
    )

    def times(*flags):
        return picked(convert(table, *flags)[0], "setup", "checkpoint_every", "actual_duration")

    assert times("-c", "m.toml") == [("1m30s", "15m", "1h10m"), (None, None, "20m")]
    assert times() == [("1m30s", "15m", "1h10m"), (None, None, None)]
    assert times("-c", "c.toml") == [(None, None, None)] * 2


def test_mapped_jobs_are_sized_by_their_cpus(convert):
    mapping = ["--column=time=Queued at", "--column=duration=Hours", "--column=cpu=Cores"]
    text = "Queued at,Hours,Cores\n2025-01-06T09:00Z,1.5,6"
    jobs, _ = convert(text, *mapping, "--duration-unit", "h", "-c", "c.toml")
    assert picked(jobs, "duration", "instance_type", "count") == [("1h30m", "small", 3)]


def test_mapped_power_prices_span_the_repeated_hour_but_not_a_gap(convert):
    rows = "".join(f"2024-10-27 0{hour}:00;-1,5\n" for hour in (1, 2, 2, 3, 7, 8))
    flags = "--column=start=Hour --column=price_per_mwh=Cost --zone=DE --currency=EUR"
    prices, _ = convert("Hour;Cost\n" + rows, *flags.split(), "--timezone=Europe/Berlin")
    hours = [(int(price["start"][11:13]), int(price["end"][11:13])) for price in prices]
    assert hours == [(23, 0), (0, 1), (1, 2), (2, 3), (6, 7), (7, 8)]
    assert set(picked(prices, "zone", "price_per_mwh", "currency")) == {("DE", -1.5, "EUR")}


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("7|2025-07-01T12:00:00|00:01:00|2|COMPLETED", "", "give --fields the list"),
        ("JobID|State|AllocCPUS\n7|COMPLETED|2", "", "export it with `sacct --parsable2"),
        ("JobID,Submit,Elapsed,NCPUS\n7.0,2025-07-01T12:00:00,9,2.0", "", "which marks a step"),
        ("start,price_per_mwh\n2025-01-06T09:00Z,3", "", "with --zone and --currency"),
        ("time,duration\n2025-01-06T09:00Z,3", "", "jobs need a column for instance_type"),
        ("time,duration,cpu\n2025-01-06 09:00,3,1", "", "--timezone"),
        ("time,duration,cpu\n2025-01-06T09:00Z,1:30,1", "", "write it as hh:mm:ss"),
        ("time,duration,cpu\n2025-01-06T09:00Z,3,1", "--column=count=N", "no column is 'N'"),
        (swf(1), "--column=cores=N", "'cores' is not a field"),
        (swf(1), "--bid-factor=2", "give them with --config"),
        (swf(1), "-c c.toml --instance-type=huge", "'huge' is not in the config"),
        (swf(1) + swf(2, submit=10**12), "", "line 2: the job's time"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_mend(convert, text, flags, message):
    events, err = convert(text, *flags.split())
    assert message in err
    assert not events
