"""Mistakes in what a user gave us, put into words."""

from collections.abc import Iterable

from pydantic_core import ErrorDetails, ValidationError

_SHOWN_CHARACTERS = 60


class InputError(Exception):
    """A user's mistake. The message names the place, the cause and the mend."""


def quoted(value: object) -> str:
    """Show a user's value on one short line, with control characters escaped."""
    text = repr(value)
    return text if len(text) <= _SHOWN_CHARACTERS else text[: _SHOWN_CHARACTERS - 1] + "…"


def explain(error: ErrorDetails, place: Iterable[object], *, secret: bool = False) -> str:
    """Word one validation error as ``place: cause (got value)``, less a secret value."""
    where = ".".join(str(part) for part in place)
    cause = error["msg"].removeprefix("Value error, ")
    cause = cause[0].lower() + cause[1:]
    if error["type"] == "missing":
        cause = "is required"
    elif not secret and not isinstance(error["input"], dict):
        cause += f" (got {quoted(error['input'])})"
    return f"{where}: {cause}" if where else cause


def explain_first(error: ValidationError) -> str:
    """Word the first of a model's mistakes, at its place in that model."""
    first = error.errors()[0]
    return explain(first, first["loc"])


def printable(text: str) -> str:
    """Escape what could forge a log line or steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
