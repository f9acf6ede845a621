"""Spot price histories that come as tables."""

from collections.abc import Iterator
from datetime import UTC

from streams.events import LINUX, SpotPrice
from streams.traces.cells import in_row_order, local_moment
from streams.traces.tables import Header, Positions, Table, TableFormat

_ANY = ".*"
_INSTANCE_TYPE = r"[a-zA-Z][\w-]*\.[\w.-]+"
# SpotLake writes this where it could not collect a price.
_NOT_COLLECTED = -1


def read_ticks(table: Table) -> Iterator[SpotPrice]:
    """Yield a tick for each row that has a price."""
    for row in table:
        price = row.number("price_per_hour") if row.has("price_per_hour") else _NOT_COLLECTED
        if price == _NOT_COLLECTED:
            table.skip("rows without a price")
            continue
        series = {
            "instance_type": row.text("instance_type"),
            "zone": row.text("zone"),
            "product": product_name(row.text("product")),
        }
        time = in_row_order(row, local_moment(row, "time", UTC), tuple(series.values()))
        yield row.event(SpotPrice, time=time, price_per_hour=price, **series)


def product_name(description: str) -> str:
    """Name an operating system alike in and outside a VPC."""
    return " ".join(description.split()).removesuffix(" (Amazon VPC)") or LINUX


FORMATS = (
    TableFormat(
        "the text of `aws ec2 describe-spot-price-history`",
        Positions(
            tag="SPOTPRICEHISTORY",
            zone=_ANY,
            instance_type=_INSTANCE_TYPE,
            product=_ANY,
            price_per_hour=_ANY,
            time=_ANY,
        ),
        read_ticks,
        comment="NEXTTOKEN",
    ),
    TableFormat(
        "the text of `aws ec2 describe-spot-price-history`",
        Positions(
            tag="SPOTPRICEHISTORY",
            zone=_ANY,
            zone_id=_ANY,
            instance_type=_INSTANCE_TYPE,
            product=_ANY,
            price_per_hour=_ANY,
            time=_ANY,
        ),
        read_ticks,
        comment="NEXTTOKEN",
    ),
    TableFormat(
        "the text of `ec2-describe-spot-price-history`",
        Positions(
            tag="SPOTINSTANCEPRICE",
            price_per_hour=_ANY,
            time=_ANY,
            instance_type=_INSTANCE_TYPE,
            product=_ANY,
            zone=_ANY,
        ),
        read_ticks,
    ),
    TableFormat(
        "spot prices under the EC2 API's or SpotLake's column names",
        Header(
            time="Timestamp | Time",
            instance_type="InstanceType",
            zone="AvailabilityZone | AZ | AvailabilityZoneId",
            price_per_hour="SpotPrice | Price",
            product="ProductDescription | Product",
            optional=["product"],
        ),
        read_ticks,
    ),
    TableFormat(
        "spot prices as zone, type, product, price and time",
        Positions(
            zone=r"[a-z][a-z0-9-]*-(az[0-9]+|[0-9][a-z])",
            instance_type=_INSTANCE_TYPE,
            product=_ANY,
            price_per_hour=_ANY,
            time=_ANY,
        ),
        read_ticks,
    ),
)
