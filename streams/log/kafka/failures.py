"""Kafka's error codes and aiokafka's exceptions, in our own terms."""

from aiokafka import errors

from streams.log.interface import FencedError, LogError, RefusedError, Right, UnavailableError
from streams.log.settings import KafkaSettings
from streams.times import format_duration

_RESOURCE_BY_CODE: dict[int, str] = {
    errors.TopicAuthorizationFailedError.errno: "topic",
    errors.GroupAuthorizationFailedError.errno: "group",
    errors.TransactionalIdAuthorizationFailed.errno: "transactional id",
}
_MEND_BY_REFUSAL: dict[tuple[type[Exception], ...], str] = {
    (errors.ClusterAuthorizationFailedError,): "grant the ACLs in docs/operate/security.md",
    (
        errors.MessageSizeTooLargeError,
        errors.RecordListTooLargeError,
    ): "raise the topic's max.message.bytes to 1 MiB",
    (errors.InvalidReplicationFactorError,): "lower kafka.replication_factor, or add brokers",
    (errors.InvalidTopicError,): "name topics with up to 249 letters, digits, '.', '_' and '-'",
    (
        errors.PolicyViolationError,
        errors.InvalidConfigurationError,
        errors.InvalidPartitionsError,
    ): "create the topic yourself; `brokerd topics` prints how",
    (
        errors.IncompatibleBrokerVersion,
        errors.UnsupportedVersionError,
    ): "use a broker that supports Kafka's transactions",
    (errors.InvalidTransactionTimeout,): "raise the brokers' transaction.max.timeout.ms to 60000",
}
# The broker has lost track of this writer; a new one starts clean.
_STALE_WRITER = (
    errors.OutOfOrderSequenceNumber,
    errors.InvalidProducerIdMapping,
    errors.InvalidTxnState,
    errors.UnknownProducerId,
)
# Kafka counts these as passing, and aiokafka does not. The last is Kafka's NETWORK_EXCEPTION.
_ALSO_TRANSIENT = (
    errors.BrokerNotAvailableError,
    errors.ConcurrentTransactions,
    errors.ReplicaNotAvailableError,
    errors.StaleLeaderEpochCodeError,
)


class MissingRightError(RefusedError):
    def __init__(self, right: Right) -> None:
        implied = " (Read and Write include it)" if right.operation == "Describe" else ""
        super().__init__(
            f"Kafka does not allow this user {right}{implied}; "
            "docs/operate/security.md lists the ACLs that each command needs"
        )


def check(error_code: int, subject: object, *needed: Right) -> None:
    """Raise what a response's code stands for. `needed` are the rights that its request takes."""
    if error_code:
        for right in needed:
            if right.resource == _RESOURCE_BY_CODE.get(error_code):
                raise MissingRightError(right)
        raise errors.for_code(error_code)(subject)


def is_transient(error: BaseException) -> bool:
    """Tell whether the same request may work in a moment."""
    return isinstance(error, (OSError, *_ALSO_TRANSIENT)) or (
        isinstance(error, errors.KafkaError) and error.retriable
    )


def translate(error: BaseException, settings: KafkaSettings, action: str) -> LogError:
    """Word a failure with its place, cause and mend."""
    place = f"could not {action} on Kafka at {settings.bootstrap_servers}"
    if isinstance(error, errors.InvalidProducerEpoch):
        return FencedError(
            f"{place}: a newer writer holds the id, or the transaction timed out; "
            "open another writer to take over"
        )
    for refusals, mend in _MEND_BY_REFUSAL.items():
        if isinstance(error, refusals):
            return RefusedError(f"{place}: {error}; {mend}")
    if isinstance(error, _STALE_WRITER):
        return UnavailableError(f"{place}: {error}; open another writer")
    if isinstance(error, errors.CoordinatorNotAvailableError):
        return UnavailableError(
            f"{place}: the cluster has no coordinator for {error.args[0]}; start all of its "
            "brokers, or lower their transaction.state.log.replication.factor and "
            "offsets.topic.replication.factor to their number"
        )
    if is_transient(error):
        cause = str(error) or f"no answer in {format_duration(settings.timeout)}"
        return UnavailableError(
            f"{place}: {cause}; check that the brokers are up, and that kafka.bootstrap_servers "
            "and the addresses they advertise can be reached from here, and that [kafka.tls] and "
            "[kafka.sasl] are what those ports expect"
        )
    return LogError(f"{place}: {error!r}; see the broker's log")
