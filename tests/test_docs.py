"""The manual says what the product does."""

import re
from pathlib import Path

import pytest

from brokerd.cli.commands.schema import schemas
from brokerd.config.plugins import installed, policy_class
from brokerd.engine.reasons import REASONS
from streams.events import decode

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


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


def test_links_lead_somewhere_and_every_page_has_one():
    links = {
        (page.parent / target).resolve()
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    }
    assert [link for link in links if not link.exists()] == []
    assert set(PAGES[1:]) <= links
