"""What a user can tell the readers about files that do not say it themselves."""

from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any, Literal, NamedTuple

DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal[".", ","]


class VmSize(NamedTuple):
    """An instance type that logged jobs may be sized onto. A resource that it omits is None."""

    name: str
    cpu: float = 1
    memory_gib: float | None = None
    gpu: float | None = None
    list_price_per_hour: float = 0
    keys: tuple[str, ...] = ("cpu", "memory_gib", "gpu")
    """What the config calls those three resources."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Options for all files of a trace. What a file or its format states takes precedence."""

    timezone: tzinfo | None = None
    """The zone of times that have no offset."""
    encoding: str | None = None
    """The code page of tables that are not Unicode."""
    date_order: DateOrder | None = None
    """How to read 01/02/2024."""
    decimal: DecimalMark | None = None
    """How to read 1,234 and 1.234."""
    allow_gaps: bool = False
    """Accept years without events, for a trace that is about to be aligned or cut."""

    fleet: Literal["pool", "machines"] | None = None
    """The fleet of the market that the jobs are read for. Only machines heed a time limit."""
    shapes: tuple[VmSize, ...] | None = None
    """What to size logged jobs onto; without them a job gets one VM a core."""
    instance_type: str | None = None
    """The one type to size jobs onto, and that of a table with no such column."""
    any_type: bool = False
    """A job that is sized asks for its share of resources on each VM, in place of the type."""
    max_wait_s: float | None = None
    bid_factor: float | None = None
    """A logged job's bid over its list price."""
    log_start_s: float | None = None
    """The time from which a log without dates counts."""
    machine_cpus: float = 64
    machine_memory_gib: float = 256
    """The largest machine, of which Google's log gives fractions."""
    sacct_fields: tuple[str, ...] = ()
    """The `--format` of `sacct` output that has no header."""

    columns: tuple[tuple[str, str], ...] = ()
    """Pairs of a field and a header that holds it."""
    duration_unit_s: float = 1
    zone: str | None = None
    currency: str | None = None
    """The unit of bare durations, and the zone and currency of a table without such columns."""

    used: set[str | tuple[str, str]] = field(default_factory=set, init=False, compare=False)
    """The names of the options, and the pairs of `columns`, by which some file was read."""

    def use(self, name: str) -> Any:
        """Give an option's value, and note that it takes effect."""
        self.used.add(name)
        return getattr(self, name)

    def confirm_timezone(self, stated: datetime) -> None:
        """Count `timezone` as used if it agrees with a time whose zone the file states."""
        if self.timezone and stated.astimezone(self.timezone).utcoffset() == stated.utcoffset():
            self.used.add("timezone")
