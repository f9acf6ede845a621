"""`brokerd schema`"""

import json
from argparse import Namespace
from typing import Any

from pydantic import TypeAdapter

from brokerd.cli.asyncapi import document
from brokerd.config import Config
from streams.events import WIRE
from streams.events.tidying import TIME_FIELDS
from streams.records import DeadLetter, DecisionRecord, LedgerRecord
from streams.times import UNIX_TIME

_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
_NOTES = ("default", "description", "title")
_UNIX_TIMES = [
    {"type": "number", "minimum": 10**8, "description": "Unix time in s, ms, µs or ns."},
    {"type": "string", "pattern": f"^{UNIX_TIME.pattern}$"},
]


def schemas() -> dict[str, dict[str, Any]]:
    events = WIRE.json_schema()
    for name, model in events["$defs"].items():
        if "properties" in model:
            _widen(model, needs_time=name == "Mark")
    config = Config.model_json_schema()
    # The topics are all named after the market unless the file renames them.
    config["required"].remove("topics")
    del config["$defs"]["Topics"]["required"]
    found = {
        "events": events,
        "decisions": TypeAdapter(DecisionRecord).json_schema(),
        "ledger": TypeAdapter(LedgerRecord).json_schema(),
        "dead-letters": TypeAdapter(DeadLetter).json_schema(),
        "config": config,
    }
    return {name: _DIALECT | schema for name, schema in found.items()}


def _widen(model: dict[str, Any], *, needs_time: bool) -> None:
    """Describe all that `decode` takes, which is more than its models do."""
    del model["additionalProperties"]
    fields, required = model["properties"], model["required"]
    # The models default `type` for Python's convenience; on the wire it is required.
    if "type" in fields and "type" not in required:
        required.insert(0, "type")
    if "time" in fields and not needs_time:
        required.remove("time")
        fields["time"]["description"] = "If absent, the Kafka record's own. A file must give it."
    for name, field in fields.items():
        more = [*_UNIX_TIMES] if name in TIME_FIELDS else []
        if name not in required and {"type": "null"} not in field.get("anyOf", ()):
            more.append({"type": "null"})
        if more:
            notes = {key: field.pop(key) for key in _NOTES if key in field}
            fields[name] = {"anyOf": [*field.get("anyOf", [field]), *more], **notes}


def run(arguments: Namespace) -> None:
    found = schemas()
    if arguments.name == "asyncapi":
        print(json.dumps(document(found), indent=2))
    else:
        print(json.dumps(found[arguments.name] if arguments.name else found, indent=2))
