"""Nord Pool's day-ahead prices as JSON, from the data portal's API or the Market Data API."""

from collections.abc import Collection, Iterator
from datetime import UTC
from typing import Annotated

from pydantic import AliasChoices, BaseModel, Field
from pydantic.alias_generators import to_camel

from streams.errors import quoted
from streams.events import PowerPrice
from streams.times import Time
from streams.traces.files import TraceFile
from streams.traces.json_cursor import JsonCursor
from streams.traces.power.clocks import CENTRAL_EUROPE
from streams.traces.power.labels import refusal
from streams.traces.power.nordpool import SYSTEM
from streams.traces.power.prices import day_ahead
from streams.validators import NOT_BOOLEAN

# The portal's areas, indices and system price, and the Market Data API's areas and system price.
_LISTS = ("multiAreaEntries", "multiIndexEntries", "multiDataEntries", "prices")
_TELLING_KEYS = frozenset(
    {"deliveryDateCET", "areaStates", "marketMainCurrency", "multiAreaDailyAggregates"}
    | set(_LISTS) - {"prices"}
)
_ASK_FOR_PRICES = "ask for DayAheadPrices, or Auction/Prices/ByAreas, with market=DayAhead"

_Price = Annotated[float, NOT_BOOLEAN] | None


class _Entry(BaseModel, alias_generator=to_camel):
    delivery_start: Time
    delivery_end: Time
    entry_per_area: dict[str, _Price] | None = None
    price: _Price = None


class _Answer(BaseModel, alias_generator=to_camel):
    currency: str
    delivery_area: str = SYSTEM
    status: str | None = None
    entries: list[_Entry] | None = Field(validation_alias=AliasChoices(*_LISTS))


def recognises(keys: Collection[str]) -> bool:
    """Tell the format by the keys of its first object."""
    return not _TELLING_KEYS.isdisjoint(keys) or {"deliveryArea", "prices"} <= set(keys)


def read(file: TraceFile) -> Iterator[PowerPrice]:
    """Yield the prices in the file's order."""
    cursor = JsonCursor(file)
    for number, _ in enumerate(cursor.records(), 1):
        # The currency follows the prices, so each answer is held whole. It is for one day.
        fields = {key: _long_value(cursor) for key in cursor.fields()}
        _require_day_ahead_prices(file, fields)
        with file.validating(f"answer {number}", "correct or remove it, or fetch the file again"):
            yield from _prices(file, _Answer.model_validate(fields))


def _long_value(cursor: JsonCursor) -> object:
    if cursor.peek() != "[":
        return cursor.value()
    return [cursor.value() for _ in cursor.members("[", "]")]


def _require_day_ahead_prices(file: TraceFile, fields: dict[str, object]) -> None:
    if error := refusal(file, str(fields.get("unit"))):
        raise error
    if "currency" not in fields or fields.keys().isdisjoint(_LISTS):
        cause = "this answer of Nord Pool's lacks a currency or a list of prices by interval"
        raise file.error(cause, _ASK_FOR_PRICES)
    if (market := fields.get("market")) and "DayAhead" not in str(market):
        cause = f"it holds the prices of the market {quoted(market)}, not day-ahead prices"
        raise file.error(cause, _ASK_FOR_PRICES)


def _prices(file: TraceFile, answer: _Answer) -> Iterator[PowerPrice]:
    if answer.status == "Cancelled":
        file.skipped["answers for a cancelled auction"] += 1
        return
    for entry in answer.entries or ():
        start = entry.delivery_start.astimezone(UTC)
        period = day_ahead(start, entry.delivery_end - start, CENTRAL_EUROPE)
        for area, price in (entry.entry_per_area or {answer.delivery_area: entry.price}).items():
            if price is None:
                file.skipped["intervals without a price"] += 1
            else:
                yield period.at_price(SYSTEM if area == "SYSTEM" else area, price, answer.currency)
