"""Turn what a logged job used into a request for VMs."""

import math
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

from streams.events import JobRequest
from streams.times import HOUR_S
from streams.traces.cells import LAST_TIME_S
from streams.traces.files import TraceFile
from streams.traces.options import ReadOptions, VmSize
from streams.traces.tables import Row

_UNDATED_START_S = datetime(2024, 1, 1, tzinfo=UTC).timestamp()
_MAX_SIZE = 1e15


class Need(NamedTuple):
    """A job's resources in all, and on how many machines it had them."""

    cpu: float
    memory_gib: float = 0
    gpu: float = 0
    machines: float = math.inf


class Size(NamedTuple):
    """A job's VMs. With `resources`, it asks for those on each, and not for the type."""

    instance_type: str
    vms: int
    resources: dict[str, float] | None = None

    def as_fields(self) -> dict[str, Any]:
        if self.resources is None:
            return {"instance_type": self.instance_type, "count": self.vms}
        return {"resources": self.resources, "count": self.vms}


def start_s(options: ReadOptions, default_s: float = _UNDATED_START_S) -> float:
    """Give the time from which a log without dates counts."""
    given_s: float | None = options.use("log_start_s")
    return default_s if given_s is None else given_s


def log_name(file: TraceFile) -> str:
    """Give the name of a log's file without its extension or `.gz`."""
    name = file.base_name.removesuffix(".gz").rsplit(".", 1)[0]
    return name[:100].encode(errors="replace").decode()


def logged_job(
    row: Row,
    name: str,
    time_s: float,
    run_s: float,
    need: Need,
    customer: str = "",
    read_limit_s: Callable[[Row], float] | None = None,
) -> Iterator[JobRequest]:
    """Yield a logged job as a request, or count it as skipped. A time limit of 0 is none."""
    if not 0 <= time_s < LAST_TIME_S:
        raise row.error("the job's time is not between 1970 and 2200")
    if run_s < 0.001:
        row.table.skip("jobs that ran for no time")
    elif size := sized(row, need):
        options = row.table.options
        limit_s = read_limit_s(row) if read_limit_s and options.fleet == "machines" else 0
        yield row.event(
            JobRequest,
            time=datetime.fromtimestamp(time_s, UTC),
            # Logs reuse names.
            id=f"{name}@{time_s:.0f}",
            **size.as_fields(),
            duration=limit_s or run_s,
            actual_duration=run_s if limit_s else None,
            customer=customer or None,
            max_wait=options.use("max_wait_s"),
            # A bid that followed the run time would give that time away to the policy.
            bid=default_bid(options, size, limit_s or run_s),
        )


def sized(row: Row, need: Need) -> Size | None:
    """Give the instance type and the count of VMs, or count the job as skipped."""
    options = row.table.options
    if not all(0 <= amount < _MAX_SIZE for amount in need[:3]):
        raise row.error("the job's CPUs, memory or GPUs are negative or too many")
    shapes, forced = options.shapes, options.use("instance_type")
    if shapes is None:
        return _size(options, VmSize(forced or "vm"), need)
    if forced:
        shapes = tuple(shape for shape in shapes if shape.name == forced)
        need = need._replace(gpu=need.gpu if shapes and shapes[0].gpu else 0)
    if not shapes:
        mend = "add `cpu` to their `resources` in the config"
        raise row.table.file.error("its jobs cannot be sized onto types without CPUs", mend)
    if cheapest := _cheapest(shapes, need):
        return _size(options, cheapest, need)
    row.table.skip("jobs that need a `gpu` in an instance type's `resources`")
    return None


def _size(options: ReadOptions, shape: VmSize, need: Need) -> Size:
    count = _count(shape, need)
    if not options.use("any_type"):
        return Size(shape.name, count)
    resources = {}
    sizes = shape.cpu, shape.memory_gib, shape.gpu
    for key, wanted, held in zip(shape.keys, need[:3], sizes, strict=True):
        # As in sizing, a resource that the type omits is not looked at, and rounding is forgiven.
        if held or (wanted and options.shapes is None):
            resources[key] = min(wanted / count, held or math.inf)
    return Size(shape.name, count, resources)


def default_bid(options: ReadOptions, size: Size, duration_s: float) -> float | None:
    """Give the bid that the user chose for jobs without one."""
    if options.bid_factor is not None:
        for shape in options.shapes or ():
            if shape.name == size.instance_type:
                list_price = shape.list_price_per_hour * size.vms * duration_s / HOUR_S
                return float(options.use("bid_factor") * list_price)
    return None


@lru_cache(maxsize=4096)
def _cheapest(shapes: tuple[VmSize, ...], need: Need) -> VmSize | None:
    """Choose the cheapest type, if possible with no more VMs than the job had."""
    offers = []
    for shape in shapes:
        if shape.gpu or not need.gpu:
            count = _count(shape, need)
            price = round(count * shape.list_price_per_hour, 9)
            offers.append((count > need.machines, price, count, shape.cpu, shape))
    return min(offers)[-1] if offers else None


def _count(shape: VmSize, need: Need) -> int:
    pairs = (need.cpu, shape.cpu), (need.memory_gib, shape.memory_gib), (need.gpu, shape.gpu)
    # Rounded first, so that 0.3 over 0.1 is three.
    return max(1, *(math.ceil(round(wanted / held, 6)) for wanted, held in pairs if held))
