import json
from pathlib import Path
from typing import NamedTuple

import pytest

from brokerd.cli import main
from tests.brokerd.cli.reading import CONFIG, MACHINES


class Done(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def brokerd(capsys, tmp_path, monkeypatch):
    """Give a function that runs the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Done(status, *capsys.readouterr())

    return run


@pytest.fixture
def convert(brokerd):
    """Give a function that converts texts, and returns the events and the messages."""

    def run(texts, *flags):
        texts = texts if isinstance(texts, dict) else {"log.txt": texts}
        for name, text in {**texts, "c.toml": CONFIG, "m.toml": MACHINES}.items():
            Path(name).write_text(text)
        done = brokerd("convert", *texts, *flags)
        return [json.loads(line) for line in done.out.splitlines()], done.err

    return run
