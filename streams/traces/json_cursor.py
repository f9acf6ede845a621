"""Read JSON in files of any size."""

import json
import re
from collections.abc import Iterator

from streams.errors import InputError, quoted
from streams.traces.files import TraceFile

_BLANK = re.compile(r"[\s\ufeff]*")
_MAX_VALUE_CHARACTERS = 64 * 1024
_DECODER = json.JSONDecoder()


class JsonCursor:
    """Walks through JSON a mark or a value at a time, so that a long list is never held whole."""

    def __init__(self, file: TraceFile) -> None:
        self._file = file
        self._pieces = file.text()
        self._text = ""
        self._index = 0
        self._lines_passed = 0

    def peek(self) -> str:
        """Return the next character that is not blank, or "" at the end."""
        while True:
            blank = _BLANK.match(self._text, self._index)
            assert blank
            self._index = blank.end()
            # With this much in hand, no value of a believable size is cut in two.
            if len(self._text) - self._index >= _MAX_VALUE_CHARACTERS or not self._read_on():
                return self._text[self._index : self._index + 1]

    def take(self, marks: str) -> str:
        """Pass one of these punctuation marks, and return it."""
        mark = self.peek()
        if not mark or mark not in marks:
            found = quoted(mark) if mark else "the end of the file"
            raise self.error(f"expected {' or '.join(map(repr, marks))}, found {found}")
        self._index += 1
        return mark

    def value(self) -> object:
        """Pass one whole value, and return it."""
        self.peek()
        try:
            value, self._index = _DECODER.raw_decode(self._text, self._index)
        except json.JSONDecodeError as error:
            self._index = error.pos
            raise self.error(error.msg.lower().removesuffix(" at")) from None
        except (ValueError, RecursionError):
            raise self.error("a value is too long or too deep") from None
        return value

    def members(self, opening: str, closing: str) -> Iterator[None]:
        """Yield before each member of an object or a list; the caller then reads the member."""
        self.take(opening)
        if self.peek() != closing:
            yield
            while self.take("," + closing) == ",":
                yield
        else:
            self.take(closing)

    def fields(self) -> Iterator[str]:
        """Yield each key of an object; the caller then reads its value."""
        for _ in self.members("{", "}"):
            key = self.value()
            if not isinstance(key, str):
                raise self.error(f"expected a key, found {quoted(key)}")
            self.take(":")
            yield key

    def _read_on(self) -> bool:
        piece = next(self._pieces, None)
        if piece is None:
            return False
        self._lines_passed += self._text.count("\n", 0, self._index)
        self._text, self._index = self._text[self._index :] + piece, 0
        return True

    def error(self, cause: str) -> InputError:
        """Make an error that names the current line."""
        line = self._lines_passed + self._text.count("\n", 0, self._index) + 1
        mend = "correct it, or export the file again if it was cut short"
        return self._file.error(f"the JSON cannot be read: {cause}", mend, f"line {line}")
