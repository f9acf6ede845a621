"""What a heading, a title or a file's name says of the numbers that it stands over."""

import re
from typing import Literal

from streams.errors import InputError, quoted
from streams.traces.files import TraceFile

Quantity = Literal["prices", "prices per kWh", "volumes"]

_CURRENCY = re.compile(
    r"(?<![A-Z])([A-Z]{3})[ _]*/[ _]*MWH|PRICE[ _]*\(([A-Z]{3})\)"
    r"|(?<![A-Z])(EUR|DKK|NOK|SEK|GBP|PLN|RON|BGN)(?![A-Z])"
)
# The first that fits holds: a unit outweighs a word, as in "Consumption by price area in MWh".
_SIGNS: tuple[tuple[Quantity, str], ...] = (
    ("prices per kWh", r"(/|per|pr\.?)[ _]*kwh"),
    ("prices", r"(/|per|pr\.?|€|eur|dkk|nok|sek)[\W_]*mwh"),
    ("volumes", r"(?<![a-z])[kmgt]wh?(?![a-z])"),
    ("prices", r"price|pris|preis|prijs|prix|hinta|hinnat"),
    (
        "volumes",
        r"consumption|production|generation|volume|turnover|capacit|(?<![a-z])(flow|load)"
        r"|forbru[gk]|rbrukning|produ[ck][st]|kulutus|tuotanto|verbrauch|erzeugung",
    ),
)
_MENDS: dict[Quantity, str] = {
    "volumes": "export the day-ahead prices instead, or correct that label if it is wrong",
    "prices per kWh": "export them per MWh",
}


def currency_in(label: str) -> str | None:
    """Find the currency in "Prices in DKK/MWh", "FI Price (EUR)" or "prices_2021_nok.csv"."""
    found = _CURRENCY.search(label.upper().replace("€", " EUR"))
    return "".join(found.groups("")) if found else None


def quantity_in(label: str) -> Quantity | None:
    """Say what the numbers are, if the label tells."""
    return next((quantity for quantity, sign in _SIGNS if re.search(sign, label.lower())), None)


def refusal(file: TraceFile, label: str) -> InputError | None:
    """Make the error for a file whose label shows that it holds no prices per MWh."""
    quantity = quantity_in(label)
    if quantity is None or quantity == "prices":
        return None
    cause = f"{quoted(label)} shows that it holds {quantity}, not prices per MWh"
    return file.error(cause, _MENDS[quantity])
