"""What can still be read of a request that is not a valid event."""

from brokerd.engine.step import InvalidJob
from streams.events import MAX_NAME_CHARACTERS, MODELS, fields_of


def invalid_job(payload: bytes | None, cause: str) -> InvalidJob | None:
    """Give None unless the record is meant as a job and has a readable id."""
    fields = fields_of(payload or b"") or {}
    kind = fields.get("type")
    is_job = kind == "job" if isinstance(kind, str) and kind in MODELS else "duration" in fields
    if is_job and (job_id := _name(fields.get("id"))):
        return InvalidJob(job_id, _name(fields.get("customer")), cause)
    return None


def _name(value: object) -> str | None:
    text = str(value) if type(value) is int and abs(value) < 10**100 else value
    return text if isinstance(text, str) and len(text) <= MAX_NAME_CHARACTERS else None
