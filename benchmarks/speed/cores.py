"""A backtest and a report of several policies on two cores, beside the same on one.

The ceiling is what two cores give to two plain Python loops. On a virtual machine, whose cores may
be threads of one, that can be well below 2.
"""

import os
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed import Row, verdict
from benchmarks.speed.workload import BROKERD, run_measured

LOOP = [sys.executable, "-c", "import json\nfor n in range(10**6): json.loads('{\"id\": 1}')"]
TWO_LOOPS = ["sh", "-c", '"$@" & "$@"; wait', "sh", *LOOP]
POLICIES = ("on-demand", "spot-first", "lyapunov", "portfolio")


def measure(scenarios):
    folder = scenarios / "short-jobs"
    backtest = [*BROKERD, "backtest", "--config", folder / "brokerd.toml", *folder.glob("*.gz")]
    with TemporaryDirectory() as scratch:
        commands = {
            "the ceiling": TWO_LOOPS,
            "four policies": [*backtest, *(f"--policy={name}" for name in POLICIES)],
            "a report, with its bound": [*backtest, "--report", Path(scratch, "report.html")],
        }
        for name, command in commands.items():
            with _on_cores(1):
                one_s = run_measured(command).wall_s
            with _on_cores(2):
                two_s = run_measured(command).wall_s
            measured = f"{one_s:.1f} s and {two_s:.1f} s, {one_s / two_s:.2f} times faster"
            aim = () if command is TWO_LOOPS else ("at least 1.6", verdict(one_s >= 1.6 * two_s))
            yield Row(name, measured, *aim)


@contextmanager
def _on_cores(count):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
