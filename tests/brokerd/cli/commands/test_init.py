"""The config that `brokerd init` writes is a safe, working start."""

import json
import re
from pathlib import Path

import pytest

README = (Path(__file__).parents[4] / "README.md").read_text()


@pytest.fixture
def backtest(brokerd):
    def run(*terms):
        brokerd("init")
        job = {"type": "job", "instance_type": "m5.xlarge"}
        Path("jobs.jsonl").write_text("\n".join(json.dumps(job | each) for each in terms))
        done = brokerd("backtest", "jobs.jsonl", "--json", "--decisions", "out.jsonl")
        decisions = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
        return json.loads(done.out)["results"][0], decisions

    return run


def test_check_accepts_it_without_a_warning_and_init_never_overwrites_it(brokerd):
    assert brokerd("init").status == 0
    checked = brokerd("check")
    assert (checked.status, checked.err) == (0, "")
    assert "decides every 1m.\nFleet: machines" in checked.out
    again = brokerd("init")
    assert again.status == 2
    assert "brokerd.toml: exists already" in again.err


def test_short_and_long_jobs_all_run_and_together_make_a_profit(backtest):
    minutes = (5, 45, 70, 130)
    jobs = [{"id": f"{m}m", "time": "2025-01-06T09:00:20Z", "duration": f"{m}m"} for m in minutes]
    result, decisions = backtest(*jobs)
    answers = {
        d["job_id"] for d in decisions if d["time"] == "2025-01-06T09:01:00Z" and "job_id" in d
    }
    assert len(answers) == result["jobs"]["completed"] == 4
    # 250 minutes sell at 0.24 an hour. They and four boots of two minutes cost 0.192 an hour.
    assert result["revenue"] == pytest.approx(1.0)
    assert result["cost"]["total"] == pytest.approx(0.8256)
    assert result["profit"] == pytest.approx(0.1744)


def test_one_event_cannot_buy_a_million_vms(backtest):
    job = {"id": "huge", "time": "2025-01-06T09:00:00Z", "duration": "1h", "count": 10**6}
    result, decisions = backtest(job)
    assert [(d["type"], d["reason"]) for d in decisions] == [("reject", "too_large")]
    assert result["cost"]["total"] == 0


def test_the_readmes_trial_job_is_answered_at_once_and_ends_within_seconds(backtest, monkeypatch):
    for name, value in re.findall(r"(BROKERD_\w+)=(\S+)", README):
        monkeypatch.setenv(name, value)
    request = dict(re.findall(r"--(id|duration) (\S+)", README))
    _, decisions = backtest(request | {"time": "2025-01-06T09:00:00Z"})
    story = [(d["type"], d["time"][11:19]) for d in decisions if "job_id" in d]
    assert story == [("admit", "09:00:00"), ("run", "09:00:03"), ("complete", "09:00:13")]
