"""What brokerd needs of a log. Readers see committed records only."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

from msgspec import Struct


class Partition(NamedTuple):
    topic: str
    number: int


class Span(NamedTuple):
    """A partition's oldest retained offset, and the offset at which committed data ends."""

    start: int
    end: int


class Topic(NamedTuple):
    name: str
    partitions: int = 1
    compacted: bool = False


class Risk(NamedTuple):
    """Something about a topic that would do harm later."""

    topic: str
    cause: str
    """What the topic does, and the mend."""
    grave: bool = False
    """Given time, it loses the books."""


class Right(NamedTuple):
    """What one of Kafka's ACLs allows."""

    operation: Literal["Read", "Write", "Create", "Describe"]
    resource: Literal["topic", "group", "transactional id"]
    name: str

    def __str__(self) -> str:
        return f"{self.operation} on {self.resource} {self.name!r}"


class Message(Struct, frozen=True, gc=False):
    """A record to write. Without a partition, the key picks one as Kafka's own clients would."""

    topic: str
    key: bytes | None
    value: bytes | None
    partition: int | None = None


class Record(Struct, frozen=True, gc=False):
    offset: int
    key: bytes | None
    value: bytes | None
    timestamp_ms: int | None = None
    """When its producer made it, or the broker took it, as the topic is set."""


class LogError(Exception):
    """An operation failed."""


class UnavailableError(LogError):
    """The log could not be reached in time; trying again may work."""


class InDoubtError(UnavailableError):
    """A commit was asked for and not answered, so it may have taken place."""


class SpentWriterError(UnavailableError):
    """This writer takes no more commits; another can."""


class FencedError(LogError):
    """A newer writer holds this transactional id."""


class StaleReadError(LogError):
    """A commit was about to build on records that were not a partition's last."""


class ExpiredError(LogError):
    """An offset to read is no longer, or not yet, in its partition."""


class RefusedError(LogError):
    """The log said no (credentials, permissions, size, a missing topic); retrying will not help."""


class Reader(Protocol):
    async def poll(
        self, timeout_s: float, paused: Collection[Partition] = ()
    ) -> dict[Partition, list[Record]]:
        """Return a bounded batch of the next records, waiting up to `timeout_s` for the first."""

    def position(self, partition: Partition) -> int:
        """Give the next offset to read. It also passes transaction markers and aborted records."""

    async def close(self) -> None:
        """Let go, within a bounded time and without raising."""


class Writer(Protocol):
    async def commit(
        self,
        messages: Sequence[Message],
        consumed: Mapping[Partition, int] | None = None,
        expected_offsets: Mapping[Partition, int] | None = None,
    ) -> dict[Partition, int]:
        """Write all or nothing, and return the first offset written to each partition.

        `consumed` is committed with them, for the consumer group named like the transactional id.
        Nothing is committed unless each partition's first record lands at its `expected_offsets`.
        After any error the writer is useless: close it and open another.
        """

    async def close(self) -> None:
        """Let go, within a bounded time and without raising."""


class Membership(Protocol):
    async def next_assignment(self) -> frozenset[str]:
        """Wait until this member's share changes; return the topics whose partition 0 it holds."""

    async def close(self) -> None:
        """Leave the group, within a bounded time and without raising."""


class Log(Protocol):
    """Every call has a deadline, and fails with a `LogError` only."""

    async def ensure_topics(self, topics: Sequence[Topic], writer_id: str = "brokerd") -> None:
        """Create the topics that are missing, and leave the others as they are.

        Given a transactional id that it may use, it tells a small cluster from a half-started one.
        """

    async def risks(self, topics: Sequence[Topic]) -> list[Risk]:
        """Tell where those of these topics that exist are not as they should be."""

    async def partitions(self, topic: str) -> list[Partition]:
        """List a topic's partitions in order, as of now. A missing topic has none."""

    async def spans(self, partitions: Collection[Partition]) -> dict[Partition, Span]:
        """Tell where each partition starts and ends."""

    async def written_ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Tell where each partition ends, counting open transactions and all behind them."""

    async def open_reader(self, positions: Mapping[Partition, int]) -> Reader:
        """Read these partitions from these offsets."""

    async def open_writer(self, transactional_id: str) -> Writer:
        """Fence this id's earlier writers. Their last transaction is decided when this returns."""

    async def join(self, group: str, topics: Collection[str]) -> Membership:
        """Share those of these topics that exist evenly with the group's other members."""

    async def close(self) -> None:
        """Let go, within a bounded time and without raising."""
