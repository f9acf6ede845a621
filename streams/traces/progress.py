"""Tell how far a pass over a trace has come."""

from collections.abc import Callable, Iterator
from itertools import chain, islice

from streams.events import Stamped
from streams.traces.trace import Trace

_EVENTS_PER_UPDATE = 512


def with_progress(trace: Trace, show: Callable[[float], None]) -> Iterator[Stamped]:
    def batches() -> Iterator[list[Stamped]]:
        events, count = trace.events(), 0
        while batch := list(islice(events, _EVENTS_PER_UPDATE)):
            show(count / trace.summary.event_count)
            count += len(batch)
            yield batch

    return chain.from_iterable(batches())
