"""AWS's price list for EC2: a bulk offer file, or the JSON of `aws pricing get-products`."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, BeforeValidator, Field, ValidationError
from pydantic.alias_generators import to_camel

from streams.errors import InputError, explain_first, quoted
from streams.traces.files import TraceFile
from streams.traces.json_cursor import JsonCursor
from streams.validators import NOT_BOOLEAN

_PLAIN_LINUX = {"tenancy": "Shared", "operatingSystem": "Linux", "operation": "RunInstances"}
# Older lists lack these attributes.
_WHERE_GIVEN = {
    "preInstalledSw": "NA",
    "capacitystatus": "Used",
    "marketoption": "OnDemand",
    "locationType": "AWS Region",
}
_SIZE = re.compile(r"[0-9]+(,[0-9]{3})*(\.[0-9]+)?( GiB)?")
_AGAIN = "fetch the price list again"
_Model = TypeVar("_Model", bound=BaseModel)


def _bare_size(text: object) -> object:
    """Read "1,952 GiB", and "NA" as none."""
    if isinstance(text, str) and _SIZE.fullmatch(text):
        return text.removesuffix(" GiB").replace(",", "")
    return 0 if text == "NA" else text


_Number = Annotated[float, Field(ge=0, le=1e8), NOT_BOOLEAN]
_Size = Annotated[float, Field(ge=0.001, le=1e8), NOT_BOOLEAN, BeforeValidator(_bare_size)]


class _Attributes(BaseModel, alias_generator=to_camel):
    instance_type: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$")]
    location: str
    region_code: str | None = None
    vcpu: _Size
    memory: _Size
    gpu: Annotated[_Number, BeforeValidator(_bare_size)] = 0


class _Rate(BaseModel, alias_generator=to_camel):
    unit: Literal["Hrs", "Hours", "hours"]
    price_per_unit: dict[Annotated[str, Field(pattern="^[A-Z]{3}$")], _Number]


class _Term(BaseModel, alias_generator=to_camel):
    price_dimensions: dict[str, _Rate]


class Offer(NamedTuple):
    """What one instance type costs on demand in one region, with Linux on shared hardware."""

    instance_type: str
    region: str
    """Its code or, in an older list, its name."""
    resources: dict[str, float]
    price_per_hour: float
    currency: str


class PriceList:
    """Reads a file at once, and holds only the offers of the instance types that are wanted."""

    def __init__(self, file: TraceFile, is_wanted: Callable[[str], bool]) -> None:
        self.offers: list[Offer] = []
        self.is_partial = False
        """The last page of `get-products` points to a further one."""
        self._file, self._is_wanted = file, is_wanted
        self._cursor = cursor = JsonCursor(file)
        self._is_recognised = False
        # Several answers may have been appended to one file.
        while cursor.peek() in ("{", "["):
            if cursor.peek() == "[":
                self._read_items()
            elif self._read_object() == "enough":
                return
        if not self._is_recognised:
            raise file.error(
                "this is not AWS's price list as JSON",
                "give EC2's offer file, or the output of `aws pricing get-products --output json`",
            )
        if cursor.peek():
            cursor.take("{")

    def _read_object(self) -> Literal["enough"] | None:
        cursor = self._cursor
        products: dict[str, _Attributes] | None = None
        terms: dict[str, object] = {}
        self.is_partial = False
        is_bulk = False
        for key in cursor.fields():
            if key == "PriceList":
                self._read_items()
            elif key == "NextToken":
                self.is_partial = bool(cursor.value())
            elif key == "product":
                products = dict(self._chosen(cursor.value()))
            elif key == "products":
                is_bulk = True
                products = dict(
                    each for _ in cursor.fields() for each in self._chosen(cursor.value())
                )
            elif key == "terms":
                for kind in cursor.fields():
                    for code in cursor.fields():
                        value, sku = cursor.value(), code.partition(".")[0]
                        if kind == "OnDemand" and (products is None or sku in products):
                            # An offer file groups the terms by product; a lone product does not.
                            terms |= self._object(value, sku) if code == sku else {code: value}
                    if kind == "OnDemand" and is_bulk:
                        # The reserved terms that follow are not needed.
                        self._add(products or {}, terms)
                        return "enough"
            else:
                self._skip()
        if products is not None:
            self._add(products, terms)
        return None

    def _skip(self) -> None:
        """Pass a value that may be too large to hold."""
        cursor = self._cursor
        if (mark := cursor.peek()) in ("{", "["):
            for _ in cursor.fields() if mark == "{" else cursor.members("[", "]"):
                cursor.value()
        else:
            cursor.value()

    def _read_items(self) -> None:
        for number, _ in enumerate(self._cursor.members("[", "]"), 1):
            item, place = self._cursor.value(), f"item {number}"
            try:
                # The API sends each item as JSON within a string.
                item = self._object(json.loads(item) if isinstance(item, str) else item, place)
            except (ValueError, RecursionError):
                raise self._file.error(f"{quoted(item)} is not JSON", _AGAIN, place) from None
            if products := dict(self._chosen(item.get("product"), place)):
                terms = self._object(item.get("terms", {}), place).get("OnDemand", {})
                self._add(products, self._object(terms, place))
        self._is_recognised = True

    def _chosen(self, product: Any, place: str = "") -> Iterator[tuple[str, _Attributes]]:
        if not isinstance(product, dict) or not isinstance(sku := product.get("sku"), str):
            raise self._file.error("a product with a `sku` is missing", _AGAIN, place)
        attributes = self._object(product.get("attributes", {}), sku)
        if (
            all(attributes.get(key) == value for key, value in _PLAIN_LINUX.items())
            and all(attributes.get(key, value) == value for key, value in _WHERE_GIVEN.items())
            and "instanceType" in attributes
            and self._is_wanted(str(attributes["instanceType"]))
        ):
            yield sku, self._valid(_Attributes, attributes, sku)

    def _add(self, products: dict[str, _Attributes], terms: dict[str, object]) -> None:
        self._is_recognised = True
        for code, term in terms.items():
            if (product := products.get(sku := code.partition(".")[0])) is None:
                continue
            resources = {"cpu": product.vcpu, "memory_gib": product.memory}
            resources |= {"gpu": product.gpu} if product.gpu else {}
            region = product.region_code or product.location
            self.offers += [
                Offer(product.instance_type, region, resources, price, currency)
                for rate in self._valid(_Term, term, sku).price_dimensions.values()
                for currency, price in rate.price_per_unit.items()
                # A price of zero is another product, such as a capacity block.
                if price
            ]

    def _object(self, value: object, place: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise self._damaged(f"{quoted(value)} is not a JSON object", place)
        return value

    def _valid(self, model: type[_Model], fields: object, sku: str) -> _Model:
        try:
            return model.model_validate(fields)
        except ValidationError as error:
            raise self._damaged(explain_first(error), f"product {sku}") from None

    def _damaged(self, cause: str, place: str) -> InputError:
        return self._file.error(cause, f"{_AGAIN}, or name only other types", place)
