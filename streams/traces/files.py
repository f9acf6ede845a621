"""Open trace files, and hide their compression, encoding and line ends from the readers."""

import codecs
import gzip
import json
import stat
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from pydantic import ValidationError

from streams.errors import InputError, explain_first
from streams.traces.options import ReadOptions

# Small, so that a batch of events is freed before the garbage collector has to look at it.
_CHUNK_BYTES = 8 * 1024
_MAX_LINE_BYTES = 1024 * 1024
_GZIP_MAGIC = b"\x1f\x8b"


class Member(NamedTuple):
    """A file inside an archive."""

    name: str
    open: Callable[[], IO[bytes]]


class TraceFile:
    """A file that can be read many times, always as UTF-8 with LF line ends."""

    def __init__(self, path: Path, options: ReadOptions, member: Member | None = None) -> None:
        self.path = path
        self.member = member
        self.name = member.name if member else str(path)
        self.base_name = PurePath(self.name).name
        self.options = options
        self.skipped: Counter[str] = Counter()
        """What its reader left out, by cause."""
        self.warnings: set[str] = set()
        """What else the user should know of how it was read."""
        self.carried: dict[str, Any] = {}
        """What the readers of a trace's earlier files left for later ones, by format."""
        with self._explaining():
            status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise self.error("a pipe or device cannot be read twice", "save it to a file first")
        self.size_bytes = status.st_size
        self._modified_ns = status.st_mtime_ns
        self.on_read: Callable[[int], None] | None = None
        """Called during a reading with the number of stored bytes read so far."""

    def error(self, cause: str, mend: str, place: str = "") -> InputError:
        """Make an error that names this file, the cause and how to mend it."""
        where = f"{self.name}, {place}" if place else self.name
        return InputError(f"{where}: {cause}; {mend}")

    @contextmanager
    def validating(self, place: str, mend: str) -> Iterator[None]:
        """Blame a place in this file for a model that turns out not to be valid."""
        try:
            yield
        except ValidationError as error:
            raise self.error(explain_first(error), mend, place) from None

    def head(self) -> bytes:
        """Return the start of the text, past any blank space, or nothing if it is empty."""
        with closing(self._chunks(None)) as chunks:
            for chunk in chunks:
                if chunk.strip():
                    return chunk.lstrip() + next(chunks, b"")
        return b""

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """Open the bytes as they are stored. A failure to read them raises InputError."""
        with (
            self._explaining(),
            self.member.open() if self.member else self.path.open("rb") as stored,
        ):
            yield stored

    def text(self, *, is_progress: bool = True) -> Iterator[str]:
        """Yield the text in pieces of any length."""
        with self._explaining():
            yield from codecs.iterdecode(
                self._chunks(self.on_read if is_progress else None), "utf-8"
            )

    def line_batches(self, *, is_progress: bool = True) -> Iterator[tuple[int, list[bytes]]]:
        """Yield batches of lines without their line ends, each with its first line's number."""
        number, rest = 1, b""
        for chunk in chain(self._chunks(self.on_read if is_progress else None), [b"\n"]):
            text = rest + chunk
            *lines, rest = text.split(b"\n")
            if not text.isascii():
                # Files joined end to end keep their byte-order marks.
                lines = [line.removeprefix(codecs.BOM_UTF8) for line in lines]
            yield number, lines
            number += len(lines)
            if len(rest) > _MAX_LINE_BYTES:
                cause = f"the line has more than {_MAX_LINE_BYTES} bytes"
                raise self.error(cause, "write one record a line", f"line {number}")

    def _chunks(self, on_read: Callable[[int], None] | None) -> Generator[bytes, None, None]:
        with self.opened() as stored:
            self._check_unchanged()
            gzipped = stored.read(2) == _GZIP_MAGIC
            stored.seek(0)
            read = gzip.GzipFile(fileobj=stored).read if gzipped else stored.read
            for chunk in _with_lf(_as_utf8(iter(lambda: read(_CHUNK_BYTES), b""))):
                if on_read:
                    on_read(stored.tell())
                yield chunk
            self._check_unchanged()

    def _check_unchanged(self) -> None:
        status = self.path.stat()
        if (status.st_size, status.st_mtime_ns) != (self.size_bytes, self._modified_ns):
            raise self.error("the file changed while in use", "run again on a finished copy")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise self.error("there is no such file", "check the path") from None
        except EOFError:
            raise self.error("the gzip data is cut short", "fetch or compress it again") from None
        except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
            kind = "zip" if self.member or isinstance(error, zipfile.BadZipFile) else "gzip"
            cause = f"the {kind} data is damaged ({error})"
            raise self.error(cause, "fetch or compress it again") from None
        except NotImplementedError as error:
            cause = f"this kind of archive cannot be read ({error})"
            raise self.error(cause, "unpack it first") from None
        except UnicodeDecodeError as error:
            cause = f"the text is not valid {error.encoding.upper()} ({error.reason})"
            raise self.error(cause, "save it as UTF-8") from None
        except OSError as error:
            cause = f"the file cannot be read ({error.strerror})"
            raise self.error(cause, "check the path and its permissions") from None


def _as_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(chunks, b"")
    # It goes by the byte-order mark or the zero bytes, so it suits any text that starts in ASCII.
    encoding = json.detect_encoding(first)
    if encoding.startswith("utf-8"):
        return chain([first.removeprefix(codecs.BOM_UTF8)], chunks)
    return map(str.encode, codecs.iterdecode(chain([first], chunks), encoding))


def _with_lf(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_cr = False
    for chunk in chunks:
        text = chunk.removeprefix(b"\n") if after_cr else chunk
        after_cr = chunk.endswith(b"\r")
        yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
