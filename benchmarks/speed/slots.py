"""The same jobs on hourly slots, on one-minute slots, and on machines.

The market is the scenario `short-jobs`. Each time is that of a whole `brokerd backtest`, start-up
included, and the best of three; the three kinds of run take turns.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed import Row, verdict
from benchmarks.speed.workload import BROKERD, run_measured

POLICIES = ("lyapunov", "portfolio")
ROUNDS = 3


def measure(scenarios):
    folder = scenarios / "short-jobs"
    machines = (folder / "brokerd.toml").read_text()
    lines = machines.splitlines(keepends=True)
    pool = "".join(line for line in lines if not line.startswith(("fleet", "boot")))
    texts = {"hourly": pool.replace('"1m"', '"1h"'), "pool": pool, "machines": machines}
    with TemporaryDirectory() as configs:
        for name, text in texts.items():
            Path(configs, name).write_text(text)
        for policy in POLICIES:
            command = [*BROKERD, "backtest", *folder.glob("*.jsonl.gz"), "--policy", policy]
            rounds = [
                [run_measured([*command, "--config", Path(configs, name)]).wall_s for name in texts]
                for _ in range(ROUNDS)
            ]
            hourly_s, pool_s, machines_s = map(min, zip(*rounds, strict=True))
            yield Row(f"{policy}, hourly slots", f"{hourly_s:.2f} s")
            yield _row("  one-minute slots", pool_s, hourly_s, most=4)
            yield _row("  on machines", machines_s, pool_s, most=2)


def _row(figure, time_s, above_s, most):
    ratio = time_s / above_s
    measured = f"{time_s:.2f} s, {ratio:.1f} times that"
    return Row(figure, measured, f"at most {most}", verdict(ratio <= most))
