"""The public spot and job files, against figures that separate scripts computed."""

import json
from datetime import datetime
from statistics import fmean

import pytest

from streams.traces import Trace
from streams.traces.options import ReadOptions, VmSize
from tests.support.shared import shared_path


def read(name, **options):
    expected = json.loads(shared_path("traces/expected.json").read_text())["files"][name]
    with Trace([shared_path(f"traces/{name}")], options=ReadOptions(**options)) as trace:
        skipped = sum(counts.total() for counts in trace.summary.skipped.values())
        return [stamped.event for stamped in trace.events()], skipped, expected


def ends(events):
    return [events[0].time, events[-1].time]


def expected_ends(expected):
    return [datetime.fromisoformat(expected[end]) for end in ("first_utc", "last_utc")]


@pytest.mark.parametrize(
    "name",
    [
        "awscli_text_2021-07_c5.2xlarge_us-west-2.txt",
        "awscli_text_2021-07_c5.4xlarge_us-west-2.txt",
        "awscli_text_2021-07_p3.2xlarge_us-west-2.txt",
        "ec2apitools_2016-07_r3.large_us-east-1a.txt",
        "pauley_2022-05_usw2.tsv",
        "spotlake_2024-01_us-west-2.csv",
    ],
)
def test_spot_tables_match(name):
    ticks, skipped, expected = read(f"spot/{name}")
    prices = [tick.price_per_hour for tick in ticks]
    figures = [len(prices), min(prices), max(prices), fmean(prices)]
    wanted = [expected["price"][key] for key in ("count", "min", "max", "mean")]
    assert figures == pytest.approx(wanted, abs=1e-6)
    assert len({(t.instance_type, t.zone, t.product) for t in ticks}) == expected["series_count"]
    assert (ends(ticks), skipped) == (expected_ends(expected), 0)


@pytest.mark.parametrize(
    ("name", "cpu"),
    [
        ("swf_NASA-iPSC-1993-3.1-cln.swf", 1),
        ("slurm_sacct_xdmod_phillips_2016.log", 1),
        ("alibaba_gpu2023_openb_pod_list_default.csv", 0.001),
    ],
)
def test_job_logs_match(name, cpu):
    jobs, skipped, expected = read(f"jobs/{name}", shapes=(VmSize("t", cpu),), instance_type="t")
    assert len({job.id for job in jobs}) + skipped == expected["jobs"]
    assert len(jobs) == expected["jobs_with_runtime_and_size"] - expected["zero_runtime"]
    core_s = sum(job.count * cpu * job.duration for job in jobs)
    assert core_s == pytest.approx(expected["total_core_seconds"], rel=1e-9)
    assert max(job.count for job in jobs) * cpu == pytest.approx(expected["max_cores"])
    assert max(job.duration for job in jobs) == expected["max_runtime_s"]
    if "first_utc" in expected:
        assert ends(jobs) == expected_ends(expected)


def test_google_task_events_match():
    name = "jobs/google2011_task_events_part-00001-of-00500.csv.gz"
    jobs, _, expected = read(name, machine_cpus=1e6)
    assert len({job.id for job in jobs}) == expected["schedule_to_finish_runs"]
    cpu_s = sum(job.count / 1e6 * job.duration for job in jobs)
    assert cpu_s == pytest.approx(expected["normalised_cpu_seconds_of_those_runs"], rel=1e-4)


def test_a_slurm_job_without_a_size_is_not_given_one_core(tmp_path):
    (tmp_path / "x").write_text("JobID|Submit|NCPUS|Elapsed\n1|2025-03-13T08:00:00||01:00:00\n")
    with Trace([tmp_path / "x"]) as trace:
        assert list(trace.summary.skipped.values()) == [{"jobs of unknown size": 1}]
