"""Tell a misspelling of a known field from a sender's own field."""

import re
from functools import lru_cache
from typing import NamedTuple

from streams.errors import quoted

# One letter makes another word of a name this short, as `uid` of `id` and `tier` of `time`.
_SHORT_LETTERS = 4
# Two slips leave a name this long unlike any other.
_LONG_LETTERS = 12
# It also bounds the memory of verdicts.
_MAX_NAME_CHARACTERS = 32
# A leading mark, as in `_id` and `@type`, says that the field is another program's.
_SEPARATORS = re.compile(r"(?<=\w)[-_. ]+")


class NearMiss(NamedTuple):
    """A field that is not read, but whose name is nearly that of one that is."""

    within: tuple[str | int, ...]
    """The way to its object from the event, such as ("bid", "steps", 0)."""
    written: str
    meant: str
    value: object

    def __str__(self) -> str:
        place = "".join(f"{part}." for part in self.within)
        return f"{quoted(place + self.written)} looks like a misspelling of `{place}{self.meant}`"

    @property
    def field(self) -> str:
        """Name the event's own field that it concerns."""
        return str(self.within[0]) if self.within else self.meant


def meant_by(written: str, known: tuple[str, ...]) -> str | None:
    """Give the known name of which an unknown one is a near miss, if any."""
    return _verdict(written, known) if len(written) <= _MAX_NAME_CHARACTERS else None


@lru_cache(maxsize=4096)
def _verdict(written: str, known: tuple[str, ...]) -> str | None:
    letters = _letters(written)
    for name in known:
        if letters == _letters(name):
            return name
    return next((name for name in known if _is_slip_of(letters, _letters(name))), None)


def _letters(name: str) -> str:
    return _SEPARATORS.sub("", name.strip()).lower()


def _is_slip_of(written: str, name: str) -> bool:
    places = range(len(name))
    swapped = {name[:i] + name[i + 1] + name[i] + name[i + 2 :] for i in places[:-1]}
    doubled = {name[: i + 1] + name[i:] for i in places}
    dropped = {name[:i] + name[i + 1 :] for i in places if len(name) >= _SHORT_LETTERS}
    if written in swapped | doubled | dropped:
        return True
    # Another first letter makes another word, as `mount` of `count`.
    if len(name) <= _SHORT_LETTERS or written[:1] != name[0]:
        return False
    return _is_within(2 if len(name) >= _LONG_LETTERS else 1, written, name)


def _is_within(slips: int, a: str, b: str) -> bool:
    """Tell whether so many letters added, dropped, changed or swapped make one of the other."""
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    if a == b or not slips:
        return a == b
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:])]
    if a[:2] == b[1::-1]:
        rests.append((a[2:], b[2:]))
    return any(_is_within(slips - 1, *rest) for rest in rests)
