"""The job that `brokerd submit` is given, as JSON and flags, and the checks before it is sent."""

import json
import sys
import time
import uuid
from argparse import Namespace
from pathlib import Path
from typing import Any

from brokerd.config import Config
from brokerd.config.mistakes import suggestion
from streams.errors import InputError, quoted
from streams.events import BadEventError, JobRequest, decode
from streams.times import format_time


def payload_of(arguments: Namespace) -> bytes:
    """Join the flags to the JSON. The sender's own fields stay, for other readers of the topic."""
    given = {} if arguments.job is None else _fields_in(arguments.job)
    flags = {
        name: value for name, value in vars(arguments).items() if name in JobRequest.model_fields
    }
    defaults = {
        "type": "job",
        "id": f"job-{uuid.uuid4().hex[:12]}",
        "time": format_time(time.time()),
    }
    fields = {
        name: value
        for source in (defaults, given, flags)
        for name, value in source.items()
        if value is not None
    }
    return json.dumps(fields, separators=(",", ":")).encode()


def _fields_in(source: str) -> dict[str, Any]:
    is_json = source.lstrip().startswith("{")
    place = "the job" if is_json else "standard input" if source == "-" else source
    try:
        fields = json.loads(source if is_json else _bytes_of(source))
    except OSError as error:
        raise InputError(f"{place}: cannot read it: {error.strerror}") from None
    except json.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg}"
        if error.msg == "Extra data":
            cause = "more follows the job; submit one at a time"
        raise InputError(f"{place}, line {error.lineno}, column {error.colno}: {cause}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{place}: not valid UTF-8 at byte {error.start}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{place}: holds a number or a nesting that is too large") from None
    if not isinstance(fields, dict):
        raise InputError(f"{place}: give one job, as a JSON object")
    return fields


def _bytes_of(source: str) -> bytes:
    return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()


def checked(config: Config, payload: bytes) -> JobRequest:
    try:
        request = decode(payload, config.fleet == "pool")
    except BadEventError as error:
        raise _not_sent(str(error)) from None
    if not isinstance(request, JobRequest):
        raise _not_sent(f"type: this command sends a job, not a {request.type} event")
    # Whatever `near_misses` says: here somebody can still correct them.
    if request.near_misses:
        raise _not_sent("; ".join(map(str, request.near_misses)))
    if (name := request.instance_type) and name not in config.instance_types:
        mend = suggestion(name, config.instance_types)
        raise _not_sent(f"instance_type: the config has no {quoted(name)}; {mend}")
    return request


def _not_sent(cause: str) -> InputError:
    return InputError(f"the job was not sent: {cause}")
