"""The commands that the README and the starting pages show, run as they are written."""

import re
import shlex
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path

import pytest

from tests.support.processes import running, wait_for
from tests.support.shared import shared_path

ROOT = Path(__file__).parents[3]
README = ROOT / "README.md"
FIRST_MARKET = ROOT / "docs/start/first-market.md"
WALKTHROUGH = ROOT / "docs/start/walkthrough.md"

SMALL_EXPORTS = {
    "sacct.log": """JobID|Submit|Elapsed|NCPUS
1|2025-01-06T09:00:00|00:30:00|4
""",
    "spot.json": """{"SpotPriceHistory": [{"Timestamp": "2025-01-06T08:59:00Z", "SpotPrice": "0.06",
"InstanceType": "m5.xlarge", "AvailabilityZone": "a", "ProductDescription": "Linux/UNIX"}]}
""",
    "power.csv": """start,end,zone,price_per_mwh,currency
2025-01-06T09:00:00Z,2025-01-06T10:00:00Z,east,40,USD
""",
}
PUBLIC_EXPORTS = {
    "jobs.swf": "jobs/swf_NASA-iPSC-1993-3.1-cln.swf",
    "spot.json": "spot/awscli_2016-03_m4.4xlarge-us-east-1b.json",
    "power.csv": "power/pjm_da_hrl_lmps_2025_rto.csv",
}


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


def commands(script):
    """Yield the variables and the arguments of each `brokerd` command."""
    for line in script.replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        settings = list(takewhile(lambda word: "=" in word, words))
        program, *arguments = words[len(settings) :]
        # CI itself runs `make`, and tests/test_docs.py checks that the targets exist.
        if program != "make":
            assert program == "brokerd", f"no test runs this: {line}"
            yield dict(setting.split("=", 1) for setting in settings), arguments


@pytest.fixture
def succeed(brokerd):
    def run(arguments):
        done = brokerd(*arguments)
        assert done.status == 0, f"{arguments}: {done.err}"
        return done

    return run


@pytest.fixture
def follow(succeed, kafka_address, unique_name, tmp_path):
    """Give a function that follows a page on the tests' broker, and gives each command's output."""

    def run(page, **overrides):
        printed = {}
        with ExitStack() as daemons:
            for variables, arguments in commands(blocks(page, "sh")):
                variables |= {
                    "BROKERD_MARKET": unique_name + variables.get("BROKERD_MARKET", ""),
                    "BROKERD_KAFKA__BOOTSTRAP_SERVERS": kafka_address,
                    "BROKERD_HTTP__LISTEN": "127.0.0.1:0",
                    **overrides,
                }
                if arguments[0] == "run":
                    daemon = running(arguments[1:], variables, tmp_path / "daemon.log")
                    wait_for_a_step(daemons.enter_context(daemon))
                    continue
                with pytest.MonkeyPatch.context() as patch:
                    for name, value in variables.items():
                        patch.setenv(name, value)
                    printed[arguments[0]] = succeed(arguments).out
        return printed

    return run


def wait_for_a_step(daemon):
    wait_for(lambda: any(name == "brokerd_profit" for name, *_ in daemon.metrics()))


def test_every_starting_page_with_commands_is_followed_here():
    pages = [README, *(ROOT / "docs/start").glob("*.md")]
    with_commands = {page for page in pages if blocks(page, "(?!toml|text|json)\\w+")}
    assert with_commands == {README, FIRST_MARKET, WALKTHROUGH}


def test_the_readmes_job_is_admitted_and_its_backtest_writes_a_report(follow):
    for name, text in SMALL_EXPORTS.items():
        Path(name).write_text(text)
    printed = follow(README)
    assert re.search(r"State +admitted", printed["submit"])
    assert re.search(r"State +(admitted|running|completed)", printed["job"])
    assert "portfolio" in Path("report.html").read_text()


def test_the_first_market_runs_and_takes_control_events(follow):
    # Otherwise its job would wait up to a minute for the answer.
    printed = follow(FIRST_MARKET, BROKERD_SLOT="2s")
    assert "Kafka is ready" in printed["check"]
    assert re.search(r"State +admitted", printed["submit"])
    assert "portfolio" in printed["status"]


def test_three_public_files_become_a_report(succeed):
    for name, source in PUBLIC_EXPORTS.items():
        Path(name).symlink_to(shared_path(f"traces/{source}"))
    Path("brokerd.toml").write_text(blocks(WALKTHROUGH, "toml"))
    # A few busy hours take the same path as the page's week, in a fraction of the time.
    script = blocks(WALKTHROUGH, "sh").replace(" --days 7", "T16:00 --days 0.1")
    checked, backtest = (succeed(arguments) for _, arguments in commands(script))
    assert not checked.err
    assert "Shifted the spot prices" in backtest.err
    assert "fallback power price" not in backtest.err
    assert {"spot", "electricity"} <= set(backtest.out.split())
    assert "virginia" in Path("report.html").read_text()
