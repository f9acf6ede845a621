import json

import pytest

from streams.errors import InputError
from tests.streams.traces.power.described import described, read

DAY = {"deliveryDateCET": "2025-02-04"}
HOUR = {"deliveryStart": "2025-02-03T23:00:00Z", "deliveryEnd": "2025-02-04T00:00:00Z"}


def portal(prices, key="multiAreaEntries", **fields):
    entries = [HOUR | {"entryPerArea": prices}]
    return DAY | {"market": "DayAhead", key: entries, "currency": "NOK"} | fields


def by_area(price, **fields):
    return (
        DAY | {"unit": "NOK/MWh", "currency": "NOK", "prices": [HOUR | {"price": price}]} | fields
    )


def lines(**prices):
    return [f"{zone} 2025-02-03T23:00 60 {price} NOK 03T12:00" for zone, price in prices.items()]


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (portal({"NO1": 0, "GER": -3.5}), lines(GER=-3.5, NO1=0)),
        ([portal({"FI": 1}), portal({"EE": 2})], lines(EE=2, FI=1)),
        (portal({"SYSTEM": 4}, "multiIndexEntries"), lines(SYS=4)),
        (DAY | {"multiDataEntries": [HOUR | {"price": 5}], "currency": "NOK"}, lines(SYS=5)),
        ([by_area(6, deliveryArea="NO2"), by_area(7, status="Cancelled")], lines(NO2=6)),
        (by_area(8), lines(SYS=8)),
    ],
)
def test_each_kind_of_answer_gives_its_prices(tmp_path, answer, expected, indent):
    assert described(tmp_path / "x", json.dumps(answer, indent=indent)) == expected


def test_null_is_a_missing_price_in_appended_answers(tmp_path):
    content = json.dumps(portal({"FI": None, "EE": 2})) + json.dumps(by_area(None))
    assert read(tmp_path / "x", content) == (lines(EE=2), "intervals without a price: 2")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (DAY | {"unit": "MW", "multiAreaEntries": []}, "holds volumes"),
        (DAY | {"multiAreaEntries": []}, "lacks a currency"),
        ({"multiAreaDailyAggregates": [], "currency": "EUR"}, "list of prices by interval"),
        (portal({"FI": 1}, market="SIDC_IntradayAuction1"), "not day-ahead prices"),
        ([portal({"FI": 1}), portal({"FI": True})], r"answer 2: multiAreaEntries\.0\.entryPerArea"),
        (portal({"FI": 1}, currency="kr"), "answer 1: currency"),
        (by_area(1, market="DayAhead", prices=[{}]), "deliveryStart: is required"),
    ],
)
def test_other_answers_are_refused(tmp_path, answer, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "x", json.dumps(answer))
