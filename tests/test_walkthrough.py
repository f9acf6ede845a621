"""docs/start/walkthrough.md, run as written on the real files."""

import re
import shlex
import subprocess
from pathlib import Path

from tests.support.processes import BROKERD
from tests.support.shared import shared_path

PAGE = (Path(__file__).parents[1] / "docs/start/walkthrough.md").read_text()
FILES = {
    "jobs.swf": "jobs/swf_NASA-iPSC-1993-3.1-cln.swf",
    "spot.json": "spot/awscli_2016-03_m4.4xlarge-us-east-1b.json",
    "power.csv": "power/pjm_da_hrl_lmps_2025_rto.csv",
}


def test_three_native_files_become_a_report(tmp_path):
    for name, source in FILES.items():
        (tmp_path / name).symlink_to(shared_path(f"traces/{source}"))
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL))
    (tmp_path / "brokerd.toml").write_text(blocks["toml"])
    # A few busy hours take the same path as the page's week, in a fraction of the time.
    for line in blocks["sh"].replace(" --days 7", "T16:00 --days 0.1").splitlines():
        command = [*BROKERD, *shlex.split(line)[1:]]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert line != "brokerd check" or not done.stderr
    assert "Shifted the spot prices" in done.stderr
    assert "fallback power price" not in done.stderr
    assert {"spot", "electricity"} <= set(done.stdout.split())
    assert "virginia" in (tmp_path / "report.html").read_text()
