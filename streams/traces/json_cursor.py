"""Read JSON in files of any size."""

import json
import re
from collections.abc import Iterator

from streams.errors import InputError, quoted
from streams.traces.files import TraceFile

_BLANK = re.compile(r"[\s\ufeff]*")
_MAX_VALUE_CHARACTERS = 64 * 1024
_DECODER = json.JSONDecoder()
_FIRST_OBJECT = re.compile(rb"[\[\s]*\{")
_TOKEN = re.compile(rb'"((?:[^"\\]|\\.)*)"(\s*:)?|[{}]')
# A list of pages, each of which is a list of records.
_MAX_LIST_DEPTH = 2


def leading_keys(head: bytes) -> list[str]:
    """List the keys of the object that a file or its list starts with, as far as `head` goes."""
    keys: list[str] = []
    depth = 0
    for token in _TOKEN.finditer(head) if _FIRST_OBJECT.match(head) else ():
        depth += (token[0] == b"{") - (token[0] == b"}")
        if not depth:
            break
        if depth == 1 and token[2]:
            keys.append(token[1].decode(errors="replace"))
    return keys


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
        return self._decode()

    def _decode(self) -> object:
        try:
            value, self._index = _DECODER.raw_decode(self._text, self._index)
        except json.JSONDecodeError as error:
            is_cut = error.msg.startswith("Unterminated") or error.pos == len(self._text)
            if is_cut and len(self._text) - self._index >= _MAX_VALUE_CHARACTERS:
                raise self.error("a value is too long or too deep") from None
            self._index = error.pos
            raise self.error(error.msg.lower().removesuffix(" at")) from None
        except (ValueError, RecursionError):
            raise self.error("a value is too long or too deep") from None
        return value

    def written_value(self) -> str:
        """Pass one whole value, and return its text."""
        self.peek()
        start = self._index
        self._decode()
        return self._text[start : self._index]

    def records(self) -> Iterator[None]:
        """Yield before each record, whether they are in lists or follow one another bare."""
        while self.peek():
            yield from self._records_within(_MAX_LIST_DEPTH)

    def _records_within(self, lists: int) -> Iterator[None]:
        if lists and self.peek() == "[":
            for _ in self.members("[", "]"):
                yield from self._records_within(lists - 1)
        else:
            yield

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
