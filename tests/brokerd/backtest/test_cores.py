import multiprocessing
import os
import signal
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random

import pytest

from brokerd.backtest import cores
from brokerd.backtest.cores import share_out
from brokerd.cli import main
from streams.errors import InputError
from streams.events import JobEnd, stamp
from streams.traces import sorting

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="runs are forked only on Linux")
PATIENCE_S = 60


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(cores, "_usable_cores", lambda: 2)


def test_tasks_run_at_the_same_time_and_their_results_keep_their_order():
    third_has_run, shown = multiprocessing.Event(), []

    def slow(show):
        show(0.5)
        return third_has_run.wait(PATIENCE_S)

    def third(show):
        third_has_run.set()
        return "third"

    assert share_out([slow, lambda _: "second", third], shown.append) == [True, "second", "third"]
    assert shown == sorted(shown)
    assert (len(shown), shown[-1]) == (4, 1.0)


def test_a_mistake_is_raised_and_ends_the_other_tasks():
    def mistaken(show):
        raise InputError("jobs.jsonl, line 7: id: is required")

    with pytest.raises(InputError, match="line 7: id: is required"):
        share_out([lambda _: signal.pause(), mistaken], print)
    assert multiprocessing.active_children() == []


def test_a_task_that_is_killed_is_reported_and_not_waited_for():
    with pytest.raises(InputError, match="a run was killed"):
        share_out([lambda _: 1, lambda _: os.kill(os.getpid(), signal.SIGKILL)], print)


def test_without_forks_only_tasks_that_can_be_pickled_get_processes(monkeypatch):
    monkeypatch.setattr(cores, "_CAN_FORK", False)
    assert share_out([lambda _: os.getpid()] * 2, print) == [os.getpid()] * 2
    tasks = [callable, bool]
    assert share_out(tasks, print, can_pickle=True) == [True, True]


def test_forked_tasks_read_one_spilled_trace_undisturbed(monkeypatch):
    monkeypatch.setattr(sorting, "RUN_EVENTS", 500)
    start, seconds = datetime(2025, 1, 6, tzinfo=UTC), Random(1).sample(range(4000), 4000)
    sorter = sorting.Sorter()
    sorter.add(
        stamp(JobEnd(type="job_cancel", time=start + timedelta(seconds=n), id=str(n)))
        for n in seconds
    )

    def read(show):
        return sorted(int(stamped.key) for run in sorter.runs() for stamped in run)

    assert share_out([read, read], print) == [list(range(4000))] * 2
    sorter.close()


def test_two_cores_write_the_same_bytes_as_one(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    main(["init"])
    capsys.readouterr()
    main(["generate", "--days", "0.1"])
    Path("trace.jsonl").write_text(capsys.readouterr().out)
    policies = ["--policy=spot-first", "--policy=portfolio", "--policy=lyapunov"]

    def written(count):
        monkeypatch.setattr(cores, "_usable_cores", lambda: count)
        files = ["--decisions", "out.jsonl", "--csv", "out.csv"]
        assert main(["backtest", "trace.jsonl", *policies, *files, "--json"]) == 0
        return capsys.readouterr(), Path("out.jsonl").read_bytes(), Path("out.csv").read_bytes()

    alone = written(1)
    assert b'"portfolio"' in alone[1]
    assert written(2) == alone
