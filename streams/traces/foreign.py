"""Say what a file is that is neither a table nor any JSON or XML that can be read."""

import re

from streams.errors import InputError, printable, quoted
from streams.traces.files import TraceFile
from streams.traces.json_cursor import leading_keys
from streams.traces.power.entsoe_xml import ASK_FOR_PRICES

_AS_CSV = "export the data as CSV"
_SAVE_AS_CSV = "save the sheet as CSV"
_UNPACK = "unpack it first (only gzip and zip are read as they are)"
# What a file starts with, what it then is, and the mend.
_SIGNATURES = (
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "a spreadsheet's workbook", _SAVE_AS_CSV),
    (rb"%PDF-", "a PDF document", _AS_CSV),
    (rb"PAR1[\x00-\x1f]", "a Parquet file", _AS_CSV),
    (rb"SQLite format 3\x00", "an SQLite database", _AS_CSV),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", _UNPACK),
    (rb"BZh[1-9]1AY", "compressed with bzip2", _UNPACK),
    (rb"\xfd7zXZ", "compressed with xz", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a|(?s:.){257}ustar[\x00 ]", "an archive", _UNPACK),
    (
        rb'(//|#|```|HTTP/)(.*\n){1,40}?[\[\s]*\{\s*"\w',
        "JSON below a comment or HTTP headers",
        "remove the lines around it",
    ),
    (
        rb"[\[\s]*\{\s*'\w+':",
        "what Python prints, which is not JSON",
        "write it with json.dump(data, file, default=str)",
    ),
)
_ROOT = re.compile(r"\s*(?:<[?!][^>]*>\s*)*<(?:\w+:)?([A-Za-z][\w.-]*)[\s/>]")
_HTML = re.compile(r"<(!doctype html|html|head|body|table)\b", re.IGNORECASE)
_MESSAGE = re.compile(r"<(?:\w+:)?(?:title|h1|text|message|err_desc)>\s*([^<]+)", re.IGNORECASE)
_LIST_OF_VALUES = re.compile(rb'\[[\[\s]*("|-?[0-9.]+\s*[,\]])')
_ERROR_KEYS = frozenset({"error", "errors", "message", "title", "detail"})
_KEYS_SHOWN = 12
_CHARACTERS_SHOWN = 300


def by_signature(file: TraceFile, head: bytes) -> InputError | None:
    """Make the error for a file whose first bytes show that it is no trace, or give None."""
    for signature, what, mend in _SIGNATURES:
        if re.match(signature, head):
            return file.error(f"this is {what}", mend)
    return None


def is_message(keys: list[str]) -> bool:
    """Say whether a JSON object's keys are those of a server's refusal."""
    return not _ERROR_KEYS.isdisjoint(map(str.lower, keys))


def other_json(file: TraceFile, head: bytes) -> InputError | None:
    """Make the error for JSON of no known kind, or give None."""
    keys = leading_keys(head)
    if is_message(keys):
        said = _shown(head.decode(errors="replace"))
        return file.error(f"this looks like a server's message: {said}", "fetch the data again")
    if not (keys or _LIST_OF_VALUES.match(head)):
        return None
    content = f"the keys {', '.join(map(quoted, keys[:_KEYS_SHOWN]))}" if keys else "no keys"
    return file.error(
        f"the format is not recognised (it is JSON with {content})",
        f"{_AS_CSV} and map its columns with --column, or give a list of events, each with `type` "
        "and `time` (other JSON is read only from EC2's spot history, sacct and Nord Pool)",
    )


def other_markup(file: TraceFile, head: bytes) -> InputError | None:
    """Make the error for a web page or for XML, or give None."""
    text = head.decode(errors="replace")
    if not (root := _ROOT.match(text)):
        return None
    message = _MESSAGE.search(text)
    saying = f" that says: {_shown(message[1])}" if message else ""
    if _HTML.search(text, 0, root.end()):
        # Nord Pool's ".xls" files were web pages too.
        has_table = "<table" in text.lower()
        mend = f"open it in a spreadsheet and {_SAVE_AS_CSV}, or " if has_table else ""
        return file.error(f"this is a web page{saying}", f"{mend}fetch the data itself")
    if root[1] == "Workbook":
        return file.error("this is a spreadsheet's workbook", _SAVE_AS_CSV)
    if root[1] == "Acknowledgement_MarketDocument":
        cause = f"ENTSO-E sent no prices, but an acknowledgement{saying}"
        return file.error(cause, "correct the request, and fetch it again")
    if root[1].endswith("_MarketDocument"):
        cause = f"this is a {root[1]} of ENTSO-E's that holds no day-ahead prices"
        return file.error(cause, ASK_FOR_PRICES)
    cause = f"this is XML with the root {quoted(root[1])}{saying}"
    return file.error(cause, f"{_AS_CSV} (XML is read only from ENTSO-E)")


def _shown(text: str) -> str:
    return printable(" ".join(text.split())[:_CHARACTERS_SHOWN])
