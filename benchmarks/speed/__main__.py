"""Measure speed and memory. Each ratio's two sides are measured in the same run."""

import os
from argparse import ArgumentParser
from importlib import import_module
from pathlib import Path

from benchmarks.speed import Row
from brokerd.cli.terminal import print_table

# A child's peak memory starts at its parent's, so those that measure it come first.
BENCHMARKS = (
    *("backtest", "daemon", "startup", "slots", "quiet", "cores"),
    *("plan", "scaling", "year", "latency", "fleet"),
)
ON_SCENARIOS = ("slots", "cores")


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", choices=BENCHMARKS, action="append", help="(default: all)")
    parser.add_argument("--scenarios", type=Path, help="the folder that has `short-jobs`")
    arguments = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for name in sorted(arguments.only or BENCHMARKS, key=BENCHMARKS.index):
        benchmark = import_module(f"benchmarks.speed.{name}")
        print(f"{name}: {benchmark.__doc__.splitlines()[0]}\n", flush=True)
        needs = [arguments.scenarios] if name in ON_SCENARIOS else []
        if all(needs):
            print_table(Row._fields, benchmark.measure(*needs), left_columns=len(Row._fields))
        else:
            print("Not run: it needs --scenarios.")
        print(flush=True)


if __name__ == "__main__":
    main()
