import gzip
import random
import tracemalloc
from datetime import UTC, datetime, timedelta
from itertools import count
from zoneinfo import ZoneInfo

import pytest

from streams.errors import InputError
from streams.traces import ReadOptions
from streams.traces.files import TraceFile
from streams.traces.tables import Header, Positions, Table, TableFormat
from streams.traces.tables.dates import date_readings

NAMED = TableFormat("named", Header(name="Site name", when="When", cost="Cost*"), iter)
BARE = TableFormat("bare", Positions(name="[a-z]+", cost="[0-9]+"), iter, comment="#")
HEADER = "Site name;When;Cost (EUR)\n"


@pytest.fixture
def table(tmp_path):
    def table(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Table.find(TraceFile(path, ReadOptions(**options)), [NAMED, BARE])

    return table


def values(table):
    return [(row.text("name"), row.time("when", UTC), row.number("cost")) for row in table]


@pytest.mark.parametrize(
    "content",
    [
        "\x1b[1mSite name\x1b[0m,When,Cost\nZoë,2024-02-13 15:00,\x1b[31m-1234.5\x1b[0m",
        "Site name,When,Cost\nZoë,2024-02-13 15:00,-1234.5",
        " COST | site_name |when\r\n-1234.5 | Zoe\u0308 |2024-02-13T16:00+0100\r\n\r\n",
        'sep=,\nPrices\n\nSiteName,When,Cost,,\nZoë,2/13/24 3:00 PM,"-1,234.50",,\n,,,,',
        HEADER + ";;EUR\nZoë;13.02.2024 15:00;\u22121.234,5 €\nTotal;;9",
        "Site name\tWhen\tCost\nZoë\t45335.625\t(1 234.5)".encode("utf-16"),
        '"Site name,""When"",""Cost""";;\n"Zoë,""Feb 13, 2024 3:00 PM"",""-1234,5""";;',
        gzip.compress((HEADER + "Cost;When;Site name\n1234.5-;13-Feb-24 15:00;Zoë").encode()),
    ],
    ids=count(),
)
def test_every_way_of_saving_a_table_gives_the_same_row(table, content):
    assert values(table(content)) == [("Zoë", datetime(2024, 2, 13, 15, tzinfo=UTC), -1234.5)]


@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%d %B %Y %H:%M"])
def test_dates_come_back_as_strftime_wrote_them(form):
    draw = random.Random(1)
    for _ in range(300):
        moment = datetime(1971, 1, 1, tzinfo=UTC) + timedelta(minutes=draw.randrange(50_000_000))
        readings = date_readings(moment.strftime(form))
        assert readings["mdy" if "/" in form else "dmy"].replace(tzinfo=UTC) == moment


def test_a_later_row_settles_an_ambiguous_one_whatever_the_options(table):
    rows = HEADER + "a;01/02/2024;1.234\n" * 2000 + "b;13/02/2024;0,5"
    first = values(table(rows, date_order="mdy", decimal="."))[0]
    assert first == ("a", datetime(2024, 2, 1, tzinfo=UTC), 1234)


def test_options_settle_what_the_table_does_not(table):
    content = (HEADER + "Лес;01/02/2024;1,234").encode("cp1251")
    options = {"encoding": "cp1251", "date_order": "mdy", "decimal": ","}
    assert values(table(content, timezone=ZoneInfo("Asia/Tokyo"), **options)) == [
        ("Лес", datetime(2024, 1, 1, 15, tzinfo=UTC), 1.234)
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a;01/02/2024;1", "line 2: '01/02/2024' in column 'When' .*--date-order"),
        ("a;2024-01-02;1.234", "line 2: '1.234' .* may be 1.234 or 1234; .*--decimal"),
        ("é;2024-01-02;1", "line 2: .* is not UTF-8; .*--encoding"),
        ("a;13/02/2024;1\na;02/13/2024;1", "line 3: .* another order"),
        ("a;2024-02-30;1", "line 2: '2024-02-30' .* is not a date"),
        ('"a\nb";2024-01-02;1\na;2024-01-02;inf', "line 4: 'inf' .* is not a number"),
        ("a;2024-01-02;1;5", "line 2: the row has 4 cells"),
        ("a;2024-01", "line 2: the row ends after 2 cells"),
        ('"a;2024-01-02;1\nb;2024-01-02;1', "line 2: the quoting is broken"),
    ],
)
def test_a_doubtful_cell_is_refused_with_its_line_and_mend(table, rows, message):
    with pytest.raises(InputError, match=message):
        values(table((HEADER + rows).encode("latin-1")))


def test_what_is_no_row_is_counted_once(table):
    found = table("Title\n\n" + HEADER + "a;2024-01-02;1\nSource: us\nTotal;;1")
    assert len(list(found.preview())) == len(list(found)) == 1
    assert found.file.skipped == {
        "lines above the table": 1,
        "lines of one cell, such as notes": 1,
        "rows of totals": 1,
    }


def test_a_table_without_a_header_keeps_its_first_row_and_its_comments(table):
    found = table("# a 0\n  a   1\n# more\nb 2\n")
    assert [(row.line, row.number("cost")) for row in found] == [(2, 1), (4, 2)]
    assert (found.preamble, found.file.skipped) == (["# a 0"], {})


def test_rows_stream_in_far_less_memory_than_the_file(table):
    found = table(HEADER + f"{'a' * 200};2024-01-02;1\n" * 10_000)
    tracemalloc.start()
    try:
        assert sum(row.number("cost") for row in found) == 10_000
        assert tracemalloc.get_traced_memory()[1] < found.file.size_bytes / 5
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "rows",
    ["a;2024-01-02;1;\nb;2024-01-02;1;5;", "a;2024-01-02;1;x\nb;2024-01-02;1;5;"],
)
def test_a_cell_too_many_is_refused_even_if_the_last_is_empty(table, rows):
    with pytest.raises(InputError, match="line 3: the row has 5 cells, but the table has 4"):
        values(table("Site name;When;Cost;Note\n" + rows))


def test_a_cell_too_many_is_refused_without_a_header(table):
    with pytest.raises(InputError, match=r"line 2: the row has 3 cells.* take any blank out"):
        list(table("a 1\nb 2 3\n"))


@pytest.mark.parametrize("ends", [(";", ";"), ("", ";;")])
def test_delimiters_that_only_trail_are_harmless(table, ends):
    rows = "".join(f"a;2024-01-02;1{end}\n" for end in ends)
    assert len(values(table(HEADER + rows))) == 2


@pytest.mark.parametrize("closing", ["End of report;7", "Rows;1;", "T;1 lines", "© Us;2024"])
def test_a_closing_line_is_no_row(table, closing):
    found = table(f"{HEADER}a;2024-01-02;1\n{closing}\n")
    assert (len(values(found)), found.file.skipped) == (1, {"closing lines": 1})


@pytest.mark.parametrize(("end", "warnings"), [("", 1), ("\n", 0)])
def test_a_file_that_may_stop_within_a_value_is_reported(table, end, warnings):
    found = table(f"Site name;When;Cost;Note\na;2024-01-02;15;x\na;2024-01-03;1{end}")
    assert (len(values(found)), len(found.file.warnings)) == (2, warnings)


def test_ruled_lines_are_passed_over(table):
    rule = "+---+---+---+\n"
    found = table(f"{rule}| Site name | When | Cost |\n{rule}| a | 2024-01-02 | -1 |\n{rule}")
    assert (values(found)[0][2], found.file.skipped) == (-1, {})


SEVERAL_TABLES = (
    "C,REPORT,2024/01/02\nI,X,Other,Count\n" + "D,X,b,5\n" * 600 + "I,Y,Site name,When,Cost\n"
    "D,Y,a,2024-01-02,1\nI,Z,Site name,When,Load\nD,Z,b,2024-01-02,9\n"
    'I,Y,Cost,When,Site name\nD,Y,2,2024-01-02,a\nC,"END OF REPORT",609\n'
)
WITH_UNITS = (
    '"C","Report"\n"H","Site name","When","Cost"\n"H","String","Date","Number"\n'
    '"D","a","2024-01-02",1\n"D","a","2024-01-02",2\n"T","2 lines"\n'
)


@pytest.mark.parametrize(
    ("report", "others"), [(SEVERAL_TABLES, 601), (WITH_UNITS, 0)], ids=count()
)
def test_a_tagged_report_gives_only_its_own_rows_and_must_be_closed(table, report, others):
    found = table(report)
    assert [(name, cost) for name, _, cost in values(found)] == [("a", 1), ("a", 2)]
    assert (found.file.skipped.total(), found.file.warnings) == (others, set())
    unclosed = report[: report.rindex("\n", 0, -1) + 1]
    assert len(values(found := table(unclosed))) == 2
    assert "no closing line" in found.file.warnings.pop()
    with pytest.raises(InputError, match="cut short"):
        values(table(unclosed[:-3]))
