"""ENTSO-E's bidding zones: their codes, their names, and the auctions that price them."""

from collections.abc import Iterable
from datetime import date, datetime, timedelta

from streams.traces.files import TraceFile

MAIN_AUCTION = 1
EXAA = 2
"""The sequence numbers of the coupled auction, and of the earlier one in Vienna."""

NAMES_BY_CODE = {
    "10YAL-KESH-----5": "AL",
    "10YAT-APG------L": "AT",
    "10YBA-JPCC-----D": "BA",
    "10YBE----------2": "BE",
    "10YCA-BULGARIA-R": "BG",
    "10YCH-SWISSGRIDZ": "CH",
    "10YCY-1001A0003J": "CY",
    "10YCZ-CEPS-----N": "CZ",
    "10Y1001A1001A63L": "DE-AT-LU",
    "10Y1001A1001A82H": "DE-LU",
    "10YDK-1--------W": "DK1",
    "10YDK-2--------M": "DK2",
    "10Y1001A1001A39I": "EE",
    "10YES-REE------0": "ES",
    "10YFI-1--------U": "FI",
    "10YFR-RTE------C": "FR",
    "10YGB----------A": "GB",
    "10Y1001A1001B012": "GE",
    "10YGR-HTSO-----Y": "GR",
    "10YHR-HEP------M": "HR",
    "10YHU-MAVIR----U": "HU",
    "10Y1001A1001A59C": "IE(SEM)",
    "10Y1001A1001A699": "IT-Brindisi",
    "10Y1001C--00096J": "IT-Calabria",
    "10Y1001A1001A70O": "IT-Centre-North",
    "10Y1001A1001A71M": "IT-Centre-South",
    "10Y1001A1001A72K": "IT-Foggia",
    "10Y1001A1001A66F": "IT-GR",
    "10Y1001A1001A877": "IT-Malta",
    "10Y1001A1001A73I": "IT-North",
    "10Y1001A1001A80L": "IT-North-AT",
    "10Y1001A1001A68B": "IT-North-CH",
    "10Y1001A1001A81J": "IT-North-FR",
    "10Y1001A1001A67D": "IT-North-SI",
    "10Y1001A1001A76C": "IT-Priolo",
    "10Y1001A1001A77A": "IT-Rossano",
    "10Y1001A1001A885": "IT-SACOAC",
    "10Y1001A1001A893": "IT-SACODC",
    "10Y1001A1001A74G": "IT-Sardinia",
    "10Y1001A1001A75E": "IT-Sicily",
    "10Y1001A1001A788": "IT-South",
    "10YLT-1001A0008Q": "LT",
    "10YLV-1001A00074": "LV",
    "10Y1001A1001A990": "MD",
    "10YCS-CG-TSO---S": "ME",
    "10YMK-MEPSO----8": "MK",
    "10Y1001A1001A93C": "MT",
    "10YNL----------L": "NL",
    "10YNO-1--------2": "NO1",
    "10YNO-2--------T": "NO2",
    "50Y0JVU59B4JWQCU": "NO2NSL",
    "10YNO-3--------J": "NO3",
    "10YNO-4--------9": "NO4",
    "10Y1001A1001A48H": "NO5",
    "10YPL-AREA-----S": "PL",
    "10YPT-REN------W": "PT",
    "10YRO-TEL------P": "RO",
    "10YCS-SERBIATSOV": "RS",
    "10Y1001A1001A44P": "SE1",
    "10Y1001A1001A45N": "SE2",
    "10Y1001A1001A46L": "SE3",
    "10Y1001A1001A47J": "SE4",
    "10YSI-ELES-----O": "SI",
    "10YSK-SEPS-----K": "SK",
    "10YTR-TEIAS----W": "TR",
    "10Y1001C--00003F": "UA",
    "10YUA-WEPS-----0": "UA-BEI",
    "10Y1001C--000182": "UA-IPS",
    "10Y1001C--00100H": "XK",
}
_ZONES_OF_EXAA = ("AT", "DE-LU", "DE-AT-LU")
# In UTC, the coupled auction's first day of quarter hours began on the evening of this one.
_LAST_DAY_OF_HOURS = date(2025, 9, 30)


def unnumbered_auction(zone: str, start: datetime, length: timedelta) -> int:
    """Tell the auction in an older export, where only its quarter hours give EXAA's away."""
    is_early_quarter = length == timedelta(minutes=15) and start.date() < _LAST_DAY_OF_HOURS
    return EXAA if is_early_quarter and zone in _ZONES_OF_EXAA else MAIN_AUCTION


def chosen_auctions(file: TraceFile, auctions: Iterable[tuple[str, int]]) -> dict[str, int]:
    """Give each zone the first of its auctions in a file, and warn unless that is the main one."""
    chosen = dict(sorted(set(auctions), reverse=True))
    for zone, auction in chosen.items():
        warn_unless_main(file, zone, auction)
    return chosen


def warn_unless_main(file: TraceFile, zone: str, auction: int) -> None:
    if auction > MAIN_AUCTION:
        whose = ", EXAA's auction," if auction == EXAA and zone in _ZONES_OF_EXAA else ""
        file.warnings.add(
            f"the main auction of {zone} is missing, and the prices of sequence {auction}{whose} "
            "stand in for it; export sequence 1, which is hourly before October 2025"
        )
