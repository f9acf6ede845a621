"""What titles, headings and names say of a sheet: its quantity, currency, zone and auction."""

import pytest

from streams.errors import InputError
from tests.streams.traces.power.described import described, read

ELSPOT = ";Hours;SE1\n05.05.2020;07 - 08;12\n"
PORTAL = "Delivery Start (CET);Delivery End (CET);{}\n05.05.2020 07:00:00;05.05.2020 08:00:00;12\n"
ENTSOE = "MTU (CET),{}\n05.05.2020 07:00 - 05.05.2020 08:00,12\n"
SEQUENCES = "MTU (UTC),Area,Sequence,Day-ahead Price (EUR/MWh)\n"
QUARTER = "05.05.2020 07:00 - 05.05.2020 07:15"


def price(zone, currency):
    return f"{zone} 2020-05-05T05:00 60 12 {currency} 04T11:00"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x", "Production by price area in MWh;;\n" + ELSPOT),
        ("x", "Elspot flow;;\nData was last updated 06-05-2020;;\n" + ELSPOT),
        ("x", "Förbrukning" + ELSPOT),
        ("x", "Prices in EUR/MWh\n" + ELSPOT + "Turnover in MWh\n" + ELSPOT),
        ("consumption-se-areas_2020_hourly.csv", ELSPOT),
        ("x", PORTAL.format("SE1 Consumption (MW)")),
        ("prices.csv", PORTAL.format("SE1\n;;Buy (MW)")),
        ("x", ENTSOE.format("Actual Total Load [MW] - BZN|FI")),
        ("x", ENTSOE.format("Solar - Actual Aggregated [MW]").replace(",12", ",n/e")),
        ("x", "Datum von;Datum bis;Polen (Export) [MWh]\n05.05.2020 07:00;05.05.2020 08:00;1,5\n"),
    ],
)
def test_a_sheet_of_volumes_is_refused(tmp_path, name, content):
    with pytest.raises(InputError, match="holds volumes, not prices"):
        read(tmp_path / name, content)


@pytest.mark.parametrize(
    "content", ["Spotpris i öre/kWh\n" + ELSPOT, ENTSOE.format("Day-ahead Price [EUR/kWh]")]
)
def test_prices_per_kwh_are_not_taken_for_prices_per_mwh(tmp_path, content):
    with pytest.raises(InputError, match="holds prices per kWh"):
        read(tmp_path / "x", content, zone="FI", currency="EUR")


@pytest.mark.parametrize(
    ("name", "content", "zone", "currency"),
    [
        ("x", "Elspot Prices in DKK/MWh" + ELSPOT, "SE1", "DKK"),
        ("x", "Elspotpriser i NOK\n" + ELSPOT.replace(";Hours", "Dag;Timer"), "SE1", "NOK"),
        ("x", "SE1;Hours;Prices in DKK/MWh\n12;07 - 08;05.05.2020\n", "SE1", "DKK"),
        ("x_sek", ELSPOT.replace(";Hours", "Päivä;Tunnit"), "SE1", "SEK"),
        ("load_study_nok", "Prices in €/MWh\n" + ELSPOT, "SE1", "EUR"),
        ("x", PORTAL.format("TEL\n;;Price (RON)"), "TEL", "RON"),
        ("x", PORTAL.format("Price (SEK)"), "SYS", "SEK"),
        ("SystemPrice_DKK.csv", PORTAL.format("System price"), "SYS", "DKK"),
        ("x", PORTAL.format("Price (EUR);Turnover (MW)").replace(";12", ";12;900"), "SYS", "EUR"),
        ("x", ENTSOE.format("Day-ahead Price [EUR/MWh],BZN|IT-North"), "IT-NORTH", "EUR"),
        ("x", ENTSOE.format("Day-ahead Price,BZN|PL").replace(",12", ",12.00 PLN"), "PL", "PLN"),
    ],
)
def test_labels_give_the_zone_and_currency(tmp_path, name, content, zone, currency):
    assert described(tmp_path / name, content, currency="XXX") == [price(zone, currency)]


def test_joined_sheets_each_have_their_own_currency(tmp_path):
    content = "Prices in NOK/MWh\n" + ELSPOT + "Prices in SEK/MWh\n" + ELSPOT.replace("SE1", "SE2")
    assert described(tmp_path / "x", content) == [price("SE1", "NOK"), price("SE2", "SEK")]


@pytest.mark.parametrize(
    "content", [ENTSOE.format("Day-ahead Price [Currency/MWh]"), ELSPOT, PORTAL.format("Price")]
)
def test_options_give_what_a_sheet_does_not_name(tmp_path, content):
    assert read(tmp_path / "x", content, zone="SE1", currency="SEK") == ([price("SE1", "SEK")], "")


def test_a_currency_is_not_guessed_in_silence(tmp_path):
    prices, told = read(tmp_path / "x", ELSPOT)
    assert prices == [price("SE1", "EUR")]
    assert "taken for prices in EUR; confirm or correct that with --currency" in told
    with pytest.raises(InputError, match=r"has no currency; .* --currency"):
        read(tmp_path / "x", ENTSOE.format("Day-ahead Price [Currency/MWh]"), zone="FI")


def test_prices_of_another_market_get_a_warning(tmp_path):
    assert "another market" in read(tmp_path / "x", "Regulating prices in EUR/MWh\n" + ELSPOT)[1]


@pytest.mark.parametrize(
    "content",
    [
        f"{SEQUENCES}{QUARTER},BZN|AT,Sequence Sequence 2,9\n",
        f"{SEQUENCES}{QUARTER},BZN|AT,Sequence 1,\n{QUARTER},BZN|AT,Sequence 2,9\n",
        f"MTU (UTC),Day-ahead Price [EUR/MWh],BZN|AT\n{QUARTER},9\n",
    ],
)
def test_exaa_standing_in_for_the_main_auction_gets_a_warning(tmp_path, content):
    prices, told = read(tmp_path / "x", content)
    assert prices == ["AT 2020-05-05T07:00 15 9 EUR 04T11:00"]
    assert "the main auction of AT is missing" in told


def test_an_auction_without_a_sequence_is_the_main_one(tmp_path):
    content = f"{SEQUENCES}{QUARTER},BZN|AT,Sequence 2,9\n{QUARTER},BZN|AT,Without Sequence,1\n"
    assert read(tmp_path / "x", content) == (
        ["AT 2020-05-05T07:00 15 1 EUR 04T11:00"],
        "rows of a zone's second auction: 1",
    )


def test_a_mapped_column_that_is_not_per_mwh_gets_a_warning(tmp_path):
    content = "start,end,EUR/kWh\n2020-05-05T05:00Z,2020-05-05T06:00Z,0.1\n"
    columns = (("price_per_mwh", "EUR/kWh"),)
    _, told = read(tmp_path / "x", content, zone="FI", currency="EUR", columns=columns)
    assert "'EUR/kWh' seems to hold prices per kWh" in told
