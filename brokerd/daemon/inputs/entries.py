"""Input records, decoded."""

from collections.abc import Iterable

from msgspec import Struct

from brokerd.config import Config
from streams.events import BadEventError, Mark, Stamped, decode, stamp
from streams.log.interface import Partition, Record


class Entry(Struct, frozen=True, gc=False):
    """`content` is an event, a mark, or the cause for which the record is neither."""

    partition: Partition
    offset: int
    payload: bytes | None
    content: Stamped | Mark | str


def decode_records(config: Config, partition: Partition, records: Iterable[Record]) -> list[Entry]:
    entries, (topic, number) = [], partition
    topics, in_pool = config.topics, config.fleet == "pool"
    for record in records:
        content: Stamped | Mark | str
        try:
            event = decode(record.value, in_pool, record.timestamp_ms)
        except BadEventError as error:
            content = str(error)
        else:
            if type(event) is Mark:
                content = event
            # Write access to one feed must not be a way to submit jobs or control the daemon.
            elif (home := topics.input_for(event)) != topic:
                content = f"a {event.type} event belongs on topic {home!r}"
            else:
                content = stamp(event, (topic, number, record.offset))
        entries.append(Entry(partition, record.offset, record.value, content))
    return entries
