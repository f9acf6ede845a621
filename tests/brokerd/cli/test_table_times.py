"""Tables whose times are a date and an hour, or seconds from zero."""

from datetime import datetime, timedelta

import pytest

from tests.brokerd.cli.reading import picked

NEW_YORK = ["--zone=Z", "--currency=USD", "--timezone=America/New_York"]
# Each day with the UTC of its local midnight.
USUAL = "2024-06-14", "2024-06-14T04:00Z"
LONG = "2024-11-03", "2024-11-03T04:00Z"
SHORT = "2024-03-10", "2024-03-10T05:00Z"


def table(heading, day, labels, mark=","):
    rows = (f"{day}{mark}{label},{price}\n" for price, label in enumerate(labels))
    return f"{heading},price_per_mwh\n{''.join(rows)}"


def hours(events, midnight):
    """Give the hours from midnight to each price's start and end, in the order of the prices."""
    zero, hour = datetime.fromisoformat(midnight), timedelta(hours=1)
    rows = sorted(picked(events, "price_per_mwh", "start", "end"))
    return [tuple((datetime.fromisoformat(end) - zero) / hour for end in row[1:]) for row in rows]


@pytest.mark.parametrize(
    ("heading", "day", "labels"),
    [
        ("Hour Ending", USUAL, ["01", "2.0", "HE3", "04:00"]),
        ("Hour Ending", USUAL, [f"{hour % 24}:00" for hour in range(1, 25)]),
        ("Hour Beginning", USUAL, ["12 AM", "1:00 AM", "2"]),
        ("Hour", USUAL, range(1, 25)),
        ("Hour", USUAL, range(24)),
        ("Hour", USUAL, ["00 - 01", "01 - 02"]),
        ("HE", LONG, [1, "02", "02X", *range(3, 25)]),
        ("HE", LONG, [1, 2, 2, *range(3, 25)]),
        ("HE", LONG, [1, 2, 25, *range(3, 25)]),
        ("Hour", LONG, range(1, 26)),
        ("Hour", LONG, range(25)),
        ("Hour", LONG, [0, 1, 1, *range(2, 24)]),
        ("HE", SHORT, [1, 2, *range(4, 25)]),
        ("HE", SHORT, [1, *range(3, 25)]),
        ("HE", SHORT, range(1, 24)),
        ("Hour", SHORT, [0, 1, *range(3, 24)]),
        ("Hour", SHORT, range(23)),
    ],
)
def test_each_way_of_naming_a_days_hours_gives_them_in_turn(convert, heading, day, labels):
    header, *rows = table(f"Date,{heading}", day[0], labels).splitlines(keepends=True)
    for step in 1, -1:
        events, err = convert(header + "".join(rows[::step]), *NEW_YORK)
        assert (hours(events, day[1]), err) == ([(n, n + 1) for n in range(len(labels))], "")


def test_the_date_and_its_hour_may_share_a_cell(convert):
    text = table("Date (HE)", "11/03/2024", ["01", "02*", "02", "03"], mark=" ")
    events, _ = convert(text, *NEW_YORK, "--column=hour_ending=Date (HE)", "--date-order=mdy")
    assert hours(events, LONG[1]) == [(0, 1), (2, 3), (1, 2), (3, 4)]


def test_an_hour_that_could_be_either_end_is_asked_for_and_the_advice_works(convert):
    text = table("Date,Hour", "20240614", [7, 8])
    assert (
        "--column 'hour_ending=Hour' or --column 'hour_beginning=Hour'"
        in (convert(text, *NEW_YORK)[1])
    )
    for field, first in ("hour_ending", 6), ("hour_beginning", 7):
        events, _ = convert(text, *NEW_YORK, f"--column={field}=Hour")
        assert hours(events, USUAL[1])[0] == (first, first + 1)


@pytest.mark.parametrize(
    ("heading", "label", "cause"),
    [
        ("HE", "0", "is not an hour from 1 to 24"),
        ("HE", "25", "is not an hour from 1 to 24"),
        ("Hour beginning", "24", "is not an hour from 0 to 23"),
        ("HE", "02X", "did not repeat that hour"),
        ("HE", "noon", "is not an hour like"),
    ],
)
def test_an_hour_that_the_day_has_not_is_refused(convert, heading, label, cause):
    assert cause in convert(table(f"Date,{heading}", USUAL[0], [label]), *NEW_YORK)[1]


def test_an_hour_column_beside_whole_times_changes_nothing(convert):
    text = "start,HE,price_per_mwh\n2024-06-14 00:00,1,1\n2024-06-14 00:30,1,2\n"
    assert hours(convert(text, *NEW_YORK)[0], USUAL[1]) == [(0, 0.5), (0.5, 1)]


def test_ends_alone_give_the_step_before_them_and_leave_a_gap(convert):
    text = table("end", "2024-06-14", ["00:15", "00:30", "00:45", "03:00", "03:15"], mark=" ")
    starts = [0, 0.25, 0.5, 2.75, 3]
    assert hours(convert(text, *NEW_YORK)[0], USUAL[1]) == [(at, at + 0.25) for at in starts]


def test_jobs_and_spot_prices_may_have_a_date_and_an_hour_too(convert):
    files = {
        "a": "Date,Time,duration,cpu\n2024-06-14,09:30,1h,1",
        "b": "Date,HE,instance_type,zone,price_per_hour\n2024-06-14,11,m,a,1",
    }
    events, _ = convert(files, "--timezone=UTC")
    assert picked(events, "time") == [("2024-06-14T09:30:00Z",), ("2024-06-14T10:00:00Z",)]


def test_seconds_from_zero_need_their_start_and_are_no_spreadsheet_days(convert):
    text = "time,start,end,cpu\n43200,43260,45000,1\n90.5,100,160,1\n"
    assert "as in --log-start" in convert(text)[1]
    events, _ = convert(
        {"a": text, "b": "time,duration,cpu\n1740963600,5,1"}, "--log-start=2025-03-03"
    )
    assert picked(events, "time", "duration") == [
        ("2025-03-03T00:01:30.500000Z", "1m"),
        ("2025-03-03T01:00:00Z", "5s"),
        ("2025-03-03T12:00:00Z", "29m"),
    ]


def test_blocks_of_hours_keep_their_ends_even_overnight(convert):
    text = table("date,start,end", USUAL[0], ["06:00,22:00", "22:00,06:00"])
    assert hours(convert(text, *NEW_YORK)[0], USUAL[1]) == [(6, 22), (22, 30)]


def test_hours_that_are_mapped_as_the_end_are_hours_ending(convert):
    flags = "--column=start=Day", "--column=end=Hr"
    events, _ = convert(table("Day,Hr", USUAL[0], [7]), *NEW_YORK, *flags)
    assert hours(events, USUAL[1]) == [(6, 7)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,price_per_mwh\n06/14/2024 01,1", "map the column to hour_ending"),
        ("Title\n\nWhen,LMP\n06/14/2024 01,-", "columns 'When', 'LMP'); name them with --column"),
        ("TITLE;\n2024;06;14;1;5.5;\n2024;06;14;2;5.5;", "without a header); add a first line"),
        (
            f"Node{''.join(f',HE {n}' for n in range(1, 25))}\nA{',5' * 24}",
            "a column for each hour",
        ),
    ],
)
def test_a_table_that_cannot_be_read_is_told_why(convert, text, cause):
    assert cause in convert(text, *NEW_YORK)[1]
