"""The manual says what the product does."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest

from brokerd import __version__
from brokerd.cli.commands.schema import schemas
from brokerd.cli.parser import build_parser
from brokerd.config.plugins import installed, policy_class
from brokerd.engine.reasons import REASONS
from streams.events import decode

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def code(page):
    """Give a page's shell blocks, indented blocks and spans of code, as lines."""
    fenced = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    return "\n".join([*fenced, *map("".join, re.findall(r"`([^`]+)`|\n    (.+)", prose(page)))])


def missing_from(page, names):
    text = page.read_text()
    return [name for name in names if not re.search(rf"[`\[.]{re.escape(name)}[`\]. ]", text)]


def test_every_config_key_is_documented():
    schema = schemas()["config"]
    tables = [schema, *schema["$defs"].values()]
    keys = {key for table in tables for key in table.get("properties", ())}
    assert missing_from(DOCS / "reference/configuration.md", keys) == []


def test_every_ledger_field_and_engine_reason_is_documented():
    assert (
        missing_from(DOCS / "reference/records.md", [*schemas()["ledger"]["properties"], *REASONS])
        == []
    )


@pytest.mark.parametrize("name", list(installed()))
def test_a_policys_page_has_its_parameters_and_reasons(name):
    page, policy = DOCS / "policies" / f"{name}.md", policy_class(name)
    page = page if page.exists() else DOCS / "policies" / "baselines.md"
    assert missing_from(page, [name, *policy.reasons, *policy.parameters_model.model_fields]) == []


def test_the_example_event_is_valid():
    (example,) = re.findall(r"```json\n(.*)\n```", (DOCS / "reference/records.md").read_text())
    assert decode(example.encode()).count == 8


def shown(command):
    """Give what follows a command wherever a page shows it."""
    pattern = rf"^ *(?:\w+=\S+ )*{command} ([^#\n]+)"
    found = {rest for page in PAGES for rest in re.findall(pattern, code(page), re.MULTILINE)}
    assert found
    return found


def test_the_commands_and_flags_that_pages_name_exist(capsys):
    parser = build_parser()
    for line in shown("brokerd"):
        command = line.split()[: 2 if line.startswith("ec2") else 1]
        with pytest.raises(SystemExit, match="0"):
            parser.parse_args([*command, "--help"])
        assert flags(line) <= flags(capsys.readouterr().out), line


def flags(text):
    return set(re.findall(r"--[a-z-]+", text))


def test_so_do_the_make_targets_and_the_modules():
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert {line.split()[0] for line in shown("make")} <= set(targets)
    assert [line for line in shown("python3? -m") if not find_spec(line.split()[0])] == []


def links():
    """Give each link within the repository as (page, file, anchor)."""
    return [
        (page, (page.parent / path).resolve() if path else page, anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    ]


def anchors(page):
    """Name a page's headings as GitHub does."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings_that_exist():
    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page, target, anchor in links()
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    listed = {target for page, target, _ in links() if page == index}
    assert set(DOCS.rglob("*.md")) - listed == {index}


def test_the_changelog_and_the_image_tag_name_this_version():
    assert re.findall(r"^## (.*)", prose(ROOT / "CHANGELOG.md"), re.MULTILINE)[0] == __version__
    assert f"newTag: {__version__}\n" in (ROOT / "deploy/kubernetes/kustomization.yaml").read_text()
