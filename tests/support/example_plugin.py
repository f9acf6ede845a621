"""The plug-in that docs/develop/plugins.md gives as its example."""

import re
from pathlib import Path

_PAGE = Path(__file__).parents[2] / "docs/develop/plugins.md"


def example_files():
    return dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", _PAGE.read_text(), re.DOTALL))


def example_policy():
    module = {"__name__": "bargain"}
    exec(example_files()["bargain.py"], module)
    return module["Bargain"]
