"""The plug-in of docs/develop/plugins.md, installed as a package and run from the command line."""

import json
import os
import subprocess
import tomllib

from streams.events import encode
from tests.support.builders import job, spot
from tests.support.example_plugin import example_files
from tests.support.processes import BROKERD

CONFIG = """
policy = "bargain"
[policies.bargain]
discount = 0.3
[instance_types.vm]
resources = { cpu = 1 }
list_price_per_hour = 2
on_demand_per_hour = 1
"""


def install_example(folder):
    """Lay out the files that pip would, so that the test needs no network."""
    for name, text in example_files().items():
        (folder / name).write_text(text)
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    info = folder / f"{project['name']}-{project['version']}.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    ((group, points),) = project["entry-points"].items()
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))


def test_the_example_waits_for_the_discount_in_its_parameters(tmp_path):
    install_example(tmp_path)
    (tmp_path / "brokerd.toml").write_text(CONFIG)
    events = [spot(0, 0.5), job("a", count=2), spot(1, 0.4), spot(2, 0.2)]
    (tmp_path / "trace.jsonl").write_bytes(b"\n".join(map(encode, events)))
    done = subprocess.run(
        [*BROKERD, "backtest", "trace.jsonl", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.stderr == ""
    (result,) = json.loads(done.stdout)["results"]
    assert (result["policy"], result["revenue"], result["cost"]["total"]) == ("bargain", 4, 0.4)
