import io
import re
import zipfile

import pytest

from streams.errors import InputError
from streams.traces import Trace, files
from tests.streams.traces.power.described import described, read

FINLAND, GERMANY = "10YFI-1--------U", "10Y1001A1001A82H"
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
NO_DATA = (
    '<?xml version="1.0"?>\n<Acknowledgement_MarketDocument xmlns="urn:ack:7:0">'
    "<Reason><code>999</code><text>Nothing for that day</text></Reason>"
    "</Acknowledgement_MarketDocument>"
)


def tag(name, *content):
    return f"<{name}>{''.join(map(str, content))}</{name}>\n"


def period(prices, start="00:00", end="01:00", minutes=60):
    ends = tag("start", f"2024-06-10T{start}Z"), tag("end", f"2024-06-10T{end}Z")
    points = (tag("Point", tag("position", n), tag("price.amount", p)) for n, p in prices.items())
    return tag("Period", tag("timeInterval", *ends), tag("resolution", f"PT{minutes}M"), *points)


def series(*content, area=FINLAND, curve="A03"):
    units = tag("currency_Unit.name", "EUR"), tag("price_Measure_Unit.name", "MWH")
    return tag("TimeSeries", tag("in_Domain.mRID", area), *units, tag("curveType", curve), *content)


def document(*content, kind="A44", root="Publication_MarketDocument"):
    opening = f'<?xml version="1.0" encoding="UTF-8"?>\n<{root} xmlns="urn:publication:7:3">'
    return f"{opening}{tag('type', kind)}{''.join(content)}</{root}>\n"


def lines(zone, minutes, prices):
    return [f"{zone} 2024-06-10T{at} {minutes} {p} EUR 09T11:00" for at, p in prices.items()]


ONE_HOUR = document(series(period({1: 5})))


def test_points_left_out_repeat_the_one_before_up_to_the_end(tmp_path):
    content = document(
        series(period({3: 0, 1: -2.5}, minutes=15), period({1: 7}, "01:00", "03:00"))
    )
    assert read(tmp_path / "x", content) == (
        lines("FI", 15, {"00:00": -2.5, "00:15": -2.5, "00:30": 0, "00:45": 0})
        + lines("FI", 60, {"01:00": 7, "02:00": 7}),
        "",
    )


def test_in_a_curve_of_fixed_blocks_they_are_gaps(tmp_path):
    content = document(series(period({1: 4, 3: ""}, end="03:00"), curve="A01"))
    expected = lines("FI", 60, {"00:00": 4}), "intervals without a price: 2"
    assert read(tmp_path / "x", content) == expected


@pytest.mark.parametrize(("first", "second"), [(tag(SEQUENCE, 1), tag(SEQUENCE, 2)), ("", "")])
def test_only_a_zones_main_day_ahead_auction_is_read(tmp_path, first, second):
    exaa = series(second, period({1: 9}, minutes=15), area=GERMANY)
    intraday = series(tag("contract_MarketAgreement.type", "A07"), period({1: 8}))
    content = document(exaa, series(first, period({1: 1}), area=GERMANY), intraday)
    assert read(tmp_path / "x", content) == (
        lines("DE-LU", 60, {"00:00": 1}),
        "periods of a zone's second auction: 1\nperiods of an intraday auction: 1",
    )
    assert "the main auction of DE-LU is missing" in read(tmp_path / "x", document(exaa))[1]


def test_an_unknown_area_keeps_its_code(tmp_path):
    content = ONE_HOUR.replace(FINLAND, "10YNEW")
    assert described(tmp_path / "x", content) == lines("10YNEW", 60, {"00:00": 5})


def zipped(*texts):
    stored = io.BytesIO()
    with zipfile.ZipFile(stored, "w") as archive:
        for number, text in enumerate(texts):
            archive.writestr(f"{number}.xml", text)
    return stored.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        ONE_HOUR.replace("7:3", "7:0"),
        re.sub(r"<(/?)(?=\w)", r"<\1p:", ONE_HOUR).replace("xmlns", "xmlns:p"),
        ONE_HOUR.replace("UTF-8", "UTF-16").encode("utf-16"),
        "A browser's note on style sheets.\n" + ONE_HOUR,
        zipped(NO_DATA, ONE_HOUR),
    ],
    ids=["version", "prefix", "utf-16", "copied", "zipped"],
)
def test_the_wrapping_changes_nothing(tmp_path, content):
    assert described(tmp_path / "x", content) == lines("FI", 60, {"00:00": 5})


def test_appended_answers_are_read_wherever_the_pieces_are_cut(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_CHUNK_BYTES", 100)
    prices, told = read(tmp_path / "x", ONE_HOUR * 40 + NO_DATA)
    assert prices == lines("FI", 60, {"00:00": 5}) * 40
    assert "Nothing for that day" in told
    fractions = []
    with Trace([tmp_path / "x"], fractions.append):
        assert fractions == sorted(fractions)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NO_DATA, "acknowledgement that says: Nothing for that day"),
        (document(kind="A65", root="GL_MarketDocument"), "no day-ahead prices; .*=A44"),
        (document(series(period({1: 5})), kind="A25"), "no day-ahead prices"),
        (ONE_HOUR + document(kind="A11"), "type 'A11', not prices"),
        (
            '<!DOCTYPE a [<!ENTITY b "5">]>' + ONE_HOUR.replace(">5<", ">&b;<"),
            "DOCTYPE is not read",
        ),
        (ONE_HOUR.replace(">5<", ">&b;<"), "line 12: .* undefined entity"),
        (ONE_HOUR[:-40], "ends within a document"),
        (ONE_HOUR.replace(">5<", ">five<"), "TimeSeries 1: points.0.price.amount: .*'five'"),
        (ONE_HOUR.replace(">5<", ">NaN<"), "TimeSeries 1: price_per_mwh"),
        (ONE_HOUR.replace("MWH", "KWH"), "price_Measure_Unit.name"),
        (ONE_HOUR.replace("A03", "A05"), "curveType"),
        (ONE_HOUR.replace("PT60M", "PT0M"), "resolution"),
        (ONE_HOUR.replace("<end>2024", "<end>2124"), "a year at most"),
        (document(series(period({2: 5}))), "position 2 is beyond"),
        (document(series(period({1: 5, "01": 6}))), "two points at one position"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_what_is_no_price_document_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "x", content)
