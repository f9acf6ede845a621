"""EC2's spot price history, a page at a time."""

from datetime import timedelta
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from brokerd.cloud.ec2.calls import calling
from brokerd.cloud.interface import CloudError
from brokerd.cloud.prices.history import Question
from streams.errors import explain_first
from streams.events import SpotPrice
from streams.traces.aws_json import tick_of

if TYPE_CHECKING:
    from mypy_boto3_ec2 import EC2Client

_ACTION = "DescribeSpotPriceHistory"


class SpotHistory:
    reach = timedelta(days=90)

    def __init__(self, ec2: "EC2Client") -> None:
        self._ec2 = ec2

    def page(self, question: Question, token: str | None) -> tuple[list[SpotPrice], str | None]:
        request: dict[str, Any] = {
            "InstanceTypes": list(question.instance_types),
            "ProductDescriptions": [question.product, f"{question.product} (Amazon VPC)"],
            "StartTime": question.start,
            "EndTime": question.end,
        }
        if token:
            request["NextToken"] = token
        with calling(_ACTION):
            page = self._ec2.describe_spot_price_history(**request)
        try:
            return list(map(tick_of, page.get("SpotPriceHistory", ()))), page.get("NextToken")
        except ValidationError as error:
            raise CloudError(f"{_ACTION} gave a bad entry: {explain_first(error)}") from None
