"""Small exports of each publisher, with times worked out by hand."""

from zoneinfo import ZoneInfo

import pytest

from streams.errors import InputError
from tests.streams.traces.power.described import described

NYISO = "Time Stamp,Name,PTID,LBMP ($/MWHr)\n"
ERCOT_RT = (
    "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointType,"
    "SettlementPointPrice,DSTFlag\n"
)
ENTSOE = "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh)\n"
ENTSOE_OLD = "MTU ({}),Day-ahead Price [EUR/MWh],BZN|X\n"
CAISO = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,NODE,MARKET_RUN_ID,LMP_TYPE,MW\n"
PJM_DA = "datetime_beginning_ept,pnode_name,total_lmp_da\n"
# Each event is: zone, start, minutes, price, currency, and day and time of publication, in UTC.
EXPORTS = {
    "NYISO's repeated hour, newest first": (
        NYISO + "11/07/2021 02:00,WEST,1,4\n11/07/2021 01:00,WEST,1,3\n"
        "11/07/2021 01:00,WEST,1,2\n11/07/2021 00:00,WEST,1,1\n",
        [f"WEST 2021-11-07T0{3 + n}:00 60 {n} USD 06T17:00" for n in (1, 2, 3, 4)],
    ),
    "NYISO real time, stamped at the end, with a short dispatch": (
        NYISO + "11/07/2021 01:55:00,WEST,1,1\n11/07/2021 01:00:00,WEST,1,2\n"
        "11/07/2021 01:02:00,WEST,1,3\n",
        [
            "WEST 2021-11-07T05:50 5 1 USD 07T06:00",
            "WEST 2021-11-07T05:55 5 2 USD 07T06:05",
            "WEST 2021-11-07T06:00 2 3 USD 07T06:07",
        ],
    ),
    "PJM five-minute, with a replaced row and buses of one name": (
        "datetime_beginning_utc,pnode_id,pnode_name,total_lmp_rt,row_is_current\n"
        "3/4/2021 5:00:00 PM,7,ELM,9,False\n3/4/2021 5:00:00 PM,7,ELM,1,True\n"
        "3/4/2021 5:05:00 PM,8,ELM,2,True\n",
        ["7 2021-03-04T17:00 5 1 USD 04T17:10", "8 2021-03-04T17:05 5 2 USD 04T17:15"],
    ),
    "PJM in Eastern time alone": (
        PJM_DA + "7/4/2021 12:00:00 AM,DOM,1\n",
        ["DOM 2021-07-04T04:00 60 1 USD 03T17:30"],
    ),
    "CAISO HASP with an index column": (
        ",MW,NODE,LMP_TYPE,MARKET_RUN_ID,INTERVALENDTIME_GMT,INTERVALSTARTTIME_GMT\n"
        "0,-4,N,LMP,HASP,2021-05-01T07:30:00-00:00,2021-05-01T07:15:00-00:00\n"
        "1,-1,N,MCC,HASP,2021-05-01T07:30:00-00:00,2021-05-01T07:15:00-00:00\n",
        ["N 2021-05-01T07:15 15 -4 USD 01T07:35"],
    ),
    "ERCOT MIS day-ahead": (
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag\n"
        "11/07/2021,02:00,HB_PAN, 2,Y\n11/07/2021,24:00,HB_PAN, 3,N\n11/07/2021,02:00,HB_PAN,1,N\n",
        [
            "HB_PAN 2021-11-07T06:00 60 1 USD 06T18:30",
            "HB_PAN 2021-11-07T07:00 60 2 USD 06T18:30",
            "HB_PAN 2021-11-08T05:00 60 3 USD 06T18:30",
        ],
    ),
    "ERCOT MIS real time": (
        ERCOT_RT + "01/02/2021,1,3,LZ_WEST,LZ,1,N\n01/02/2021,1,3,LZ_WEST,LZEW,9,N\n",
        ["LZ_WEST 2021-01-02T06:30 15 1 USD 02T06:50"],
    ),
    "ENTSO-E with two auctions, going over to quarter hours": (
        ENTSOE + "30/09/2025 23:00:00 - 30/09/2025 23:15:00,BZN|AT,Sequence Sequence 2,9\n"
        "30/09/2025 23:00:00 - 01/10/2025 00:00:00,BZN|AT,Sequence Sequence 1,1\n"
        "01/10/2025 00:00:00 - 01/10/2025 00:15:00,BZN|AT,Sequence Sequence 1,2\n",
        ["AT 2025-09-30T21:00 60 1 EUR 29T11:00", "AT 2025-09-30T22:00 15 2 EUR 30T11:00"],
    ),
    "ENTSO-E's older export in UTC, quoted again, two zones joined": (
        '"MTU (UTC),""Day-ahead Price [EUR/MWh]"",""Currency"",""BZN|AT"""\n'
        '"02.01.2021 00:00 - 02.01.2021 01:00,""1"",""EUR"""\n'
        '"02.01.2021 01:00 - 02.01.2021 02:00,""-"","""""\n'
        '"MTU (UTC)","Day-ahead Price [GBP/MWh]","BZN|GB"\n'
        '"02.01.2021 00:00 - 02.01.2021 00:30","2"\n',
        ["AT 2021-01-02T00:00 60 1 EUR 01T12:00", "GB 2021-01-02T00:00 30 2 GBP 01T12:00"],
    ),
    "SMARD in English": (
        "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions;Denmark 1 [€/MWh]\n"
        "Jan 2, 2021 12:00 AM;Jan 2, 2021 12:15 AM;1,200.00;-\n",
        ["DE-LU 2021-01-01T23:00 15 1200 EUR 01T12:00"],
    ),
    "SMARD's older export in a Windows code page": (
        "Datum;Uhrzeit;Österreich[€/MWh]\n02.01.2021;00:00;1,5\n02.01.2021;00:15;1.002\n".encode(
            "cp1252"
        ),
        ["AT 2021-01-01T23:00 15 1.5 EUR 01T12:00", "AT 2021-01-01T23:15 15 1002 EUR 01T12:00"],
    ),
    "SMARD by the day, on a day of 23 hours": (
        "Datum von;Datum bis;Polen [€/MWh]\n28.03.2021;29.03.2021;1\n",
        ["PL 2021-03-27T23:00 1380 1 EUR 27T12:00"],
    ),
    "Nord Pool with titles that give the currency": (
        "Elspot Prices in NOK/MWh,,\nData was last updated 05-02-2021,,\n,Hours,Tromsø\n"
        "03-02-2021,23\u00a0-\u00a000,1\n".encode("mac-roman"),
        ["Tromsø 2021-02-03T22:00 60 1 NOK 02T12:00"],
    ),
    "Nord Pool's data portal": (
        "Delivery Start (CET);Delivery End (CET);SE3 Price (SEK)\n"
        "02.11.2025 00:00:00;02.11.2025 00:15:00;1,5\n",
        ["SE3 2025-11-01T23:00 15 1.5 SEK 01T12:00"],
    ),
    "AEMO going over from 30 minutes to 5": (
        "REGION,SETTLEMENTDATE,RRP\nSA1,2021/09/30 23:30:00,1\nSA1,2021/10/01 00:00:00,2\n"
        "SA1,2021/10/01 00:05:00,3\nSA1,2021/10/01 00:30:00,4\n",
        [
            "SA1 2021-09-30T13:00 30 1 AUD 30T13:35",
            "SA1 2021-09-30T13:30 30 2 AUD 30T14:05",
            "SA1 2021-09-30T14:00 5 3 AUD 30T14:10",
            "SA1 2021-09-30T14:25 5 4 AUD 30T14:35",
        ],
    ),
    "AEMO with only whole hours left": (
        "REGION,SETTLEMENTDATE,RRP\nSA1,2020/01/01 01:00:00,1\nSA1,2020/01/01 02:00:00,2\n",
        ["SA1 2019-12-31T14:30 30 1 AUD 31T15:05", "SA1 2019-12-31T15:30 30 2 AUD 31T16:05"],
    ),
    "AEMO's report of one dispatch, during an intervention": (
        "C,REPORT\nI,DISPATCH,PRICE,5,SETTLEMENTDATE,REGIONID,INTERVENTION,RRP\n"
        "D,DISPATCH,PRICE,5,2022/06/01 10:30:00,SA1,1,9\n"
        "D,DISPATCH,PRICE,5,2022/06/01 10:30:00,SA1,0,1\nC,END OF REPORT\n",
        ["SA1 2022-06-01T00:25 5 1 AUD 01T00:35"],
    ),
    "AEMO's report with both tables, while half hours were settled": (
        "I,DREGION,,2,SETTLEMENTDATE,REGIONID,INTERVENTION,RRP\n"
        "D,DREGION,,2,2019/06/01 10:25:00,SA1,0,9\n"
        "I,TREGION,,2,SETTLEMENTDATE,REGIONID,RRP\nD,TREGION,,2,2019/06/01 10:30:00,SA1,1\n",
        ["SA1 2019-06-01T00:00 30 1 AUD 01T00:35"],
    ),
    "NYISO by the quarter hour, from the first on and after a gap": (
        NYISO + "01/02/2021 00:15,W,1,1\n01/02/2021 01:00,W,1,2\n",
        ["W 2021-01-02T05:00 15 1 USD 02T05:20", "W 2021-01-02T05:45 15 2 USD 02T06:05"],
    ),
    "NYISO's latest dispatch alone": (
        NYISO + "01/02/2021 00:15,W,1,1\n",
        ["W 2021-01-02T05:10 5 1 USD 02T05:20"],
    ),
    "NYISO real time with a long dispatch, then a gap": (
        NYISO + "01/02/2021 00:05,W,1,1\n01/02/2021 00:20,W,1,2\n01/02/2021 00:40,W,1,3\n",
        [
            "W 2021-01-02T05:00 5 1 USD 02T05:10",
            "W 2021-01-02T05:05 15 2 USD 02T05:25",
            "W 2021-01-02T05:35 5 3 USD 02T05:45",
        ],
    ),
    "NYISO real time that only its header tells from day-ahead": (
        "RTD End Time Stamp,Zone Name,RTD Zonal LBMP\n2021/01/02 01:00:00,W,1\n",
        ["W 2021-01-02T05:55 5 1 USD 02T06:05"],
    ),
    "PJM's hourly real-time average": (
        "datetime_beginning_ept,pnode_name,total_lmp_rt\n7/4/2021 11:00:00 PM,DOM,1\n",
        ["DOM 2021-07-05T03:00 60 1 USD 05T04:05"],
    ),
    "PJM as its results moved from 16:00 to 13:30": (
        PJM_DA + "4/1/2016 11:00:00 PM,DOM,1\n4/2/2016 12:00:00 AM,DOM,2\n",
        ["DOM 2016-04-02T03:00 60 1 USD 31T20:00", "DOM 2016-04-02T04:00 60 2 USD 01T17:30"],
    ),
    "CAISO day-ahead on both sides of Pacific midnight, as summer time begins": (
        CAISO + "2021-03-15T06:00:00-00:00,2021-03-15T07:00:00-00:00,N,DAM,LMP,1\n"
        "2021-03-15T07:00:00-00:00,2021-03-15T08:00:00-00:00,N,RUC,LMP,2\n",
        ["N 2021-03-15T06:00 60 1 USD 13T21:00", "N 2021-03-15T07:00 60 2 USD 14T20:00"],
    ),
    "ENTSO-E in WET, where the auction's day begins at 23:00": (
        ENTSOE_OLD.format("WET/WEST") + "15.01.2021 22:00 - 15.01.2021 23:00,1\n"
        "15.07.2021 23:00 - 16.07.2021 00:00,2\n",
        ["X 2021-01-15T22:00 60 1 EUR 14T12:00", "X 2021-07-15T22:00 60 2 EUR 15T11:00"],
    ),
    "ENTSO-E in EET, where the auction's day begins at 01:00": (
        ENTSOE_OLD.format("EET/EEST") + "15.01.2021 00:00 - 15.01.2021 01:00,1\n"
        "15.07.2021 01:00 - 15.07.2021 02:00,2\n",
        ["X 2021-01-14T22:00 60 1 EUR 13T12:00", "X 2021-07-14T22:00 60 2 EUR 14T11:00"],
    ),
    "ENTSO-E with a price in the hour that spring skips": (
        ENTSOE_OLD.format("CET/CEST") + "28.03.2021 01:00 - 28.03.2021 02:00,1\n"
        "28.03.2021 02:00 - 28.03.2021 03:00,9\n28.03.2021 03:00 - 28.03.2021 04:00,2\n",
        ["X 2021-03-28T00:00 60 1 EUR 27T12:00", "X 2021-03-28T01:00 60 2 EUR 27T12:00"],
    ),
    "SMARD by the week, known with its last day": (
        "Datum von;Datum bis;Polen [€/MWh]\n04.01.2021;11.01.2021;1\n",
        ["PL 2021-01-03T23:00 10080 1 EUR 09T12:00"],
    ),
}
# Tables under the events' own field names, in Berlin time.
OTHER_TABLES = {
    "an hour without a time of publication counts as real time": (
        "start,end,price_per_mwh\n2021-01-02 01:00,2021-01-02 02:00,1\n",
        ["X 2021-01-02T00:00 60 1 EUR 02T01:05"],
    ),
    "a lone time column is the start": (
        "time,price_per_mwh\n2021-01-02 01:00,1\n2021-01-02 01:15,2\n",
        ["X 2021-01-02T00:00 15 1 EUR 02T00:20", "X 2021-01-02T00:15 15 2 EUR 02T00:35"],
    ),
    "a longer interval counts as a tariff": (
        "start,end,price_per_mwh\n2021-01-02 01:00,2021-01-02 03:00,1\n",
        ["X 2021-01-02T00:00 120 1 EUR 02T00:00"],
    ),
    "a time of publication is kept": (
        "time,start,end,price_per_mwh\n2021-01-01 14:00,2021-01-02 01:00,2021-01-02 02:00,1\n",
        ["X 2021-01-02T00:00 60 1 EUR 01T13:00"],
    ),
    "an end in the repeated hour follows its start": (
        "start,end,price_per_mwh\n2021-10-31 02:00,2021-10-31 02:00,1\n"
        "2021-10-31 02:00,2021-10-31 03:00,2\n",
        ["X 2021-10-31T00:00 60 1 EUR 31T01:05", "X 2021-10-31T01:00 60 2 EUR 31T02:05"],
    ),
    "a publication in the repeated hour is the later one": (
        "time,start,end,price_per_mwh\n2021-10-31 02:30,2021-10-31 01:00,2021-10-31 02:00,1\n",
        ["X 2021-10-30T23:00 60 1 EUR 31T01:30"],
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_intervals(tmp_path, name):
    content, expected = EXPORTS[name]
    assert described(tmp_path / "export", content) == expected


@pytest.mark.parametrize("name", OTHER_TABLES)
def test_any_other_table_gives_its_intervals(tmp_path, name):
    content, expected = OTHER_TABLES[name]
    options = {"zone": "X", "currency": "EUR", "timezone": ZoneInfo("Europe/Berlin")}
    assert described(tmp_path / "table", content, **options) == expected


def test_mapping_time_and_start_to_one_column_makes_a_price_known_as_it_starts(tmp_path):
    content = "Hour,end,price_per_mwh\n2021-01-02T00:00Z,2021-01-02T01:00Z,1\n"
    columns = ("time", "Hour"), ("start", "Hour")
    events = described(tmp_path / "table", content, zone="X", currency="EUR", columns=columns)
    assert events == ["X 2021-01-02T00:00 60 1 EUR 02T00:00"]


def test_nyiso_hourly_averages_are_known_only_after_their_hour(tmp_path):
    events = described(tmp_path / "20210102rtlbmp_zone.csv", NYISO + "01/02/2021 00:00,WEST,1,1")
    assert events == ["WEST 2021-01-02T05:00 60 1 USD 02T06:05"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NYISO + "11/07/2021 09:00,W,1,1\n11/07/2021 01:00,W,1,2", "line 3: .* came twice"),
        (ERCOT_RT + "01/02/2021,25,1,W,HU,1,N", "line 2: '25' .* is not an hour"),
        (ERCOT_RT + "01/02/2021,1,5,W,HU,1,N", "line 2: '5' .* is not 1, 2, 3 or 4"),
        (ENTSOE + "01/10/2025 00:00:00,BZN|AT,,2", "line 2: .* is not two times"),
        ("MTU (UTC),Day-ahead Price [EUR/MWh]\nx,1", "names no bidding zone; .* --zone FI"),
    ],
)
def test_a_row_that_cannot_be_placed_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        described(tmp_path / "export", content)


def test_an_unknown_caiso_market_is_not_taken_for_real_time(tmp_path):
    content = EXPORTS["CAISO HASP with an index column"][0].replace("HASP", "DA")
    with pytest.raises(InputError, match=r"line 2: 'DA' .* is none of DAM"):
        described(tmp_path / "export", content)
