import bz2
import io
import lzma
import tarfile

import pytest

from streams.errors import InputError
from streams.traces import Trace

TABLE = b"REGION,SETTLEMENTDATE,RRP\nSA1,2024/01/01 00:05:00,1\n"


def tarred(content):
    stored, member = io.BytesIO(), tarfile.TarInfo("prices.csv")
    member.size = len(content)
    with tarfile.open(fileobj=stored, mode="w") as archive:
        archive.addfile(member, io.BytesIO(content))
    return stored.getvalue()


FILES = {
    "a PDF document; export the data as CSV": b"%PDF-1.7\n%\xe2\xe3\n",
    "a Parquet file": b"PAR1\x15\x04",
    "compressed with bzip2; unpack it": bz2.compress(TABLE),
    "compressed with xz; unpack it": lzma.compress(TABLE, preset=0),
    "an archive; unpack it": tarred(b"Title\n" + TABLE),
    "a web page that says: 503 Busy; fetch": b"<!DOCTYPE html>\n<html><title>503\n Busy</title>"
    b"<style>p\n{ margin: 0 }</style></html>",
    "a web page; open it in a spreadsheet": b"<table><tr><td>Hours</td></tr></table>",
    "workbook; save the sheet as CSV": b'<?xml version="1.0"?><?app a?>\n<Workbook xmlns="urn:x">',
    "XML with the root 'Error' that says: Denied": b"<Error><Message>Denied</Message></Error>",
    "server's message: .*Unauthorized": b'{"type": "about:blank", "title": "Unauthorized"}',
    "JSON with the keys 'unit', 'rows'": b'{"unit": "}", "rows": [{"type": "a", "time": 1}]}',
    "JSON with the keys 'hour'": b'[\n{"hour": 1},\n{"hour": 2}\n]',
    "JSON below a comment or HTTP headers": b'HTTP/2 200\nserver: a\n\n[{"SpotPrice": "1"}]',
    "JSON with no keys": b'[["2025-01-01", 1]]',
    "binary data": b"\x89PNG\r\n\x1a\n\0\0\0",
    "a table with the columns 'Day', 'Price'.*--column": b"Day,Price,,\n2025-01-01,1,,\n",
    "what Python prints.*default=str": b"[{'SpotPrice': '1', 'Timestamp': datetime.datetime(",
}


@pytest.mark.parametrize("message", FILES)
def test_a_file_that_is_no_trace_is_called_what_it_is(tmp_path, message):
    (tmp_path / "given").write_bytes(FILES[message])
    with pytest.raises(InputError, match=message):
        Trace([tmp_path / "given"])


def test_in_a_folder_they_are_only_counted(tmp_path):
    for number, content in enumerate([TABLE, *FILES.values()]):
        (tmp_path / str(number)).write_bytes(content)
    with Trace([tmp_path]) as trace:
        assert (trace.summary.event_count, len(trace.summary.skipped)) == (1, len(FILES))
