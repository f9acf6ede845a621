"""Tell the kind of any table from its columns, or say which are missing."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, NoReturn

from streams.errors import InputError, quoted
from streams.traces.generic.times import HOUR_FIELDS
from streams.traces.options import ReadOptions
from streams.traces.tables import Columns, Header, Table, column_key


class _Kind(NamedTuple):
    name: str
    required: str
    """Field names, separated by spaces; `a|b` means that either will do."""
    optional: str

    @property
    def fields(self) -> list[str]:
        own = f"{self.required} {self.optional}".replace("|", " ").split()
        return [*own, "date", *HOUR_FIELDS]


MACHINE_TIMES = ("setup", "checkpoint_every", "actual_duration")
SPOT = _Kind("spot prices", "time price_per_hour instance_type zone", "product")
POWER = _Kind("power prices", "start|time|end|date price_per_mwh zone currency", "")
JOBS = _Kind(
    "jobs",
    "time duration|start duration|end instance_type|cpu",
    "id count memory_gib gpu customer max_wait deadline interruptible divisible max_count bid "
    f"penalty {' '.join(MACHINE_TIMES)}",
)
_WORDS = {"start|time|end|date": "start or end", "instance_type|cpu": "instance_type or cpu"}
_ALSO = {"hour_ending": ["hour_ending", "HE"]}
KINDS = (SPOT, POWER, JOBS)
_FIELDS = sorted({field for kind in KINDS for field in kind.fields})


def worded(choices: Sequence[str]) -> list[str]:
    """Name required fields for a message."""
    return list(dict.fromkeys(_WORDS.get(choice, choice.partition("|")[0]) for choice in choices))


def check_columns(options: ReadOptions) -> None:
    """Refuse a mapping that names an unknown field."""
    for field, _ in options.columns:
        if field not in _FIELDS:
            raise InputError(
                f"--column: {quoted(field)} is not a field; use one of {', '.join(_FIELDS)}"
            )


@lru_cache(maxsize=4)
def _header(mapping: tuple[tuple[str, str], ...]) -> Header:
    taken = {column_key(header) for _, header in mapping}
    names = {}
    for field in _FIELDS:
        keys = [column_key(header) for mapped, header in mapping if mapped == field]
        keys += [name for name in _ALSO.get(field, [field]) if column_key(name) not in taken]
        if any(keys):
            names[field] = "|".join(filter(None, keys))
    return Header(optional=_FIELDS, **names)


def _missing(kind: _Kind, columns: Columns, options: ReadOptions) -> list[str]:
    flags = {"instance_type": options.instance_type, "zone": options.zone}
    flags["currency"] = options.currency
    have = columns.indexes.keys() | {field for field, value in flags.items() if value}
    # A column that the user calls an hour may hold the date too.
    dated = have if "date" in have else have & dict(options.columns).keys()
    if not dated.isdisjoint(HOUR_FIELDS):
        have.add("time")
    return [choice for choice in kind.required.split() if have.isdisjoint(choice.split("|"))]


def complete(kind: _Kind, cells: Sequence[str], options: ReadOptions) -> Columns | None:
    columns = _header(options.columns)(cells, options)
    if not columns or _missing(kind, columns, options):
        return None
    prices = columns.indexes.keys() & {"price_per_hour", "price_per_mwh"}
    if kind is JOBS and prices and "duration" not in columns.indexes:
        return None
    return Columns({name: at for name, at in columns.indexes.items() if name in kind.fields})


def incomplete(cells: Sequence[str], options: ReadOptions) -> Columns | None:
    """Match a header that lacks some columns, so that the error can name them.

    It must have a telling column, because a mere title line may say "Zone, Time".
    """
    columns = _header(options.columns)(cells, options)
    found = columns.indexes.keys() if columns else frozenset()
    telling = {"duration", "price_per_hour", "price_per_mwh", *dict(options.columns)}
    return columns if len(found) > 1 and not telling.isdisjoint(found) else None


def ask_for_columns(table: Table) -> NoReturn:
    columns = Columns(table.columns)
    kind = min(KINDS, key=lambda k: len(_missing(k, columns, table.options)))
    missing = worded(_missing(kind, columns, table.options))
    names = [words.partition(" ")[0] for words in missing]
    flags = [f"--{name}" for name in names if name in ("instance_type", "zone", "currency")]
    mend = "name each with --column FIELD=HEADER"
    if flags:
        mend += f", or give one value for all rows with {' and '.join(flags).replace('_', '-')}"
    headers = ", ".join(map(quoted, table.header[:30]))
    cause = f"{kind.name} need a column for {', '.join(missing)} (the table has {headers})"
    raise table.file.error(cause, mend)
