"""Day-ahead prices as the API of the ENTSO-E Transparency Platform gives them, in XML."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from datetime import UTC, timedelta
from typing import Annotated, Literal, Self
from xml.etree.ElementTree import Element

from pydantic import BaseModel, Field, model_validator

from streams.errors import printable, quoted
from streams.events import Name, PowerPrice
from streams.times import Time
from streams.traces.files import TraceFile
from streams.traces.power import bidding_zones
from streams.traces.power.clocks import CENTRAL_EUROPE
from streams.traces.power.prices import day_ahead
from streams.traces.xml_parts import fields_of, parts

_PRICE_DOCUMENT = "A44"
_OPENING = re.compile(
    rf"<(\w+:)?Publication_MarketDocument\b.*<(\w+:)?type>\s*{_PRICE_DOCUMENT}".encode(), re.DOTALL
)
_DAY_AHEAD = "A01"
_ONLY_CHANGES = "A03"
_SHORTEST_STEP = timedelta(minutes=5)
# The API answers for a year at most. A single point may stand for all of it.
_LONGEST_PERIOD = timedelta(days=370)
ASK_FOR_PRICES = f"ask the API for documentType={_PRICE_DOCUMENT}"


class _Series(BaseModel):
    area_code: Name = Field(alias="in_Domain.mRID")
    contract: str = Field(_DAY_AHEAD, alias="contract_MarketAgreement.type")
    sequence: int | None = Field(
        None, alias="classificationSequence_AttributeInstanceComponent.position"
    )
    currency: str = Field(alias="currency_Unit.name")
    unit: Literal["MWH"] = Field("MWH", alias="price_Measure_Unit.name")
    curve: Literal["A01", "A03"] = Field("A01", alias="curveType")

    @property
    def zone(self) -> str:
        return bidding_zones.NAMES_BY_CODE.get(self.area_code, self.area_code)


class _Point(BaseModel):
    position: Annotated[int, Field(ge=1)]
    price: float | None = Field(None, alias="price.amount")


class _Period(BaseModel):
    start: Time
    end: Time
    resolution: Annotated[timedelta, Field(ge=_SHORTEST_STEP, le=timedelta(hours=1))]
    points: list[_Point]

    @property
    def steps(self) -> int:
        return (self.end - self.start) // self.resolution

    @model_validator(mode="after")
    def _holds_its_points(self) -> Self:
        length, positions = self.end - self.start, [point.position for point in self.points]
        if not timedelta() < length <= _LONGEST_PERIOD or length % self.resolution:
            raise ValueError("a period must last a whole number of steps, and a year at most")
        if max(positions, default=0) > self.steps:
            raise ValueError(f"position {max(positions)} is beyond its period's {self.steps} steps")
        if len(set(positions)) < len(positions):
            raise ValueError("a period has two points at one position")
        return self


def recognises(head: bytes) -> bool:
    """Tell the format by its root and its type, in any version of its namespace."""
    return _OPENING.search(head) is not None


def read(file: TraceFile) -> Iterator[PowerPrice]:
    """Yield the prices of each zone's main auction, in the file's order."""
    auctions = (
        (series.zone, _auction(series, period))
        for _, series, period in _periods(file, is_progress=False)
        if series.contract == _DAY_AHEAD
    )
    chosen = bidding_zones.chosen_auctions(file, auctions)
    for number, series, period in _periods(file, is_progress=True):
        if series.contract != _DAY_AHEAD:
            file.skipped["periods of an intraday auction"] += 1
        elif _auction(series, period) != chosen[series.zone]:
            file.skipped["periods of a zone's second auction"] += 1
        else:
            with _blaming(file, number):
                yield from _prices(file, series, period)


def _auction(series: _Series, period: _Period) -> int:
    unnumbered = bidding_zones.unnumbered_auction(series.zone, period.start, period.resolution)
    return series.sequence or unnumbered


def _prices(file: TraceFile, series: _Series, period: _Period) -> Iterator[PowerPrice]:
    written = {point.position: point.price for point in period.points}
    price, first = None, period.start.astimezone(UTC)
    for step in range(period.steps):
        # Such a curve leaves out each point that repeats the one before, up to the period's end.
        price = written.get(step + 1, price if series.curve == _ONLY_CHANGES else None)
        if price is None:
            file.skipped["intervals without a price"] += 1
            continue
        start = first + step * period.resolution
        interval = day_ahead(start, period.resolution, CENTRAL_EUROPE)
        yield interval.at_price(series.zone, price, series.currency)


def _periods(file: TraceFile, *, is_progress: bool) -> Iterator[tuple[int, _Series, _Period]]:
    """Yield each period with its series, and that series' number in the file."""
    number = 0
    # Several answers may have been appended to one file, and not all need be prices.
    for part in parts(file, is_progress=is_progress):
        if part.tag == "type" and (kind := (part.text or "").strip()) != _PRICE_DOCUMENT:
            raise file.error(
                f"it has a document of type {quoted(kind)}, not prices", ASK_FOR_PRICES
            )
        if part.tag == "Reason":
            reason = printable(fields_of(part).get("text", "")[:300])
            file.warnings.add(f"prices may be missing, as one of its answers says: {reason}")
        if part.tag == "TimeSeries":
            with _blaming(file, number := number + 1):
                series = _Series.model_validate(fields_of(part))
                for period in part.iterfind("Period"):
                    yield number, series, _period(period)


def _period(element: Element) -> _Period:
    ends = fields_of(next(element.iterfind("timeInterval"), element))
    points = list(map(fields_of, element.iterfind("Point")))
    return _Period.model_validate({**fields_of(element), **ends, "points": points})


def _blaming(file: TraceFile, number: int) -> AbstractContextManager[None]:
    return file.validating(f"TimeSeries {number}", "correct or remove it, or fetch the file again")
