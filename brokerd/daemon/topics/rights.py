"""The names under which a market writes, and the rights that each command needs for it."""

from collections.abc import Iterator

from brokerd.config import Config
from brokerd.config.loading import shadow_topic
from streams.log.interface import Right, Topic
from streams.replay import replay_writer_id


def writer_id(config: Config) -> str:
    """Name the market's transactional id, and the consumer group that holds its offsets."""
    return f"brokerd.{config.market}"


def shadow_writer_id(config: Config, policy: str) -> str:
    # No market's name has a slash, so a shadow can never fence an active policy.
    return f"{writer_id(config)}/{policy}"


def control_writer_id(config: Config) -> str:
    return f"brokerd.control.{config.market}"


def submit_writer_id(config: Config) -> str:
    return f"brokerd.submit.{config.market}"


def executor_writer_id(config: Config) -> str:
    return f"brokerd.executor.{config.market}"


def price_writer_id(config: Config) -> str:
    return f"brokerd.prices.{config.market}"


def all_topics(config: Config) -> list[Topic]:
    shadows = [Topic(shadow_topic(config, policy), compacted=True) for policy in config.shadow]
    return config.topics.to_create() + shadows


def rights_by_command(config: Config) -> dict[str, list[Right]]:
    """List what each command needs once the topics exist."""
    topics = config.topics
    states = [topic.name for topic in all_topics(config) if topic.compacted]
    writers = [writer_id(config), *(shadow_writer_id(config, policy) for policy in config.shadow)]
    # A dry run learns there how long the real jobs took.
    real_ledger = [topics.ledger] if config.provider == "external" else []
    groups = filter(None, [writer_id(config), config.kafka.group])

    def read(*names: str) -> Iterator[Right]:
        return (Right("Read", "topic", name) for name in names)

    def write(*names: str) -> Iterator[Right]:
        return (Right("Write", "topic", name) for name in names)

    def describe(*names: str) -> Iterator[Right]:
        return (Right("Describe", "topic", name) for name in names)

    def write_as(*ids: str) -> Iterator[Right]:
        return (Right("Write", "transactional id", name) for name in ids)

    executor = [
        *read(topics.state),
        *write(topics.fleet or ""),
        *write_as(executor_writer_id(config)),
    ]
    return {
        "run": [
            *read(*topics.inputs, topics.ledger, *states),
            *write(*topics.outputs, *states),
            *write_as(*writers),
            *(Right("Read", "group", name) for name in groups),
        ],
        "run --dry-run": [*read(*topics.inputs, topics.state, *real_ledger)],
        "replay": [
            *write(*topics.inputs),
            *describe(*topics.outputs, topics.state),
            *write_as(replay_writer_id(topics)),
        ],
        "control": [
            *write(topics.control),
            *read(topics.state),
            *write_as(control_writer_id(config)),
        ],
        "submit": [
            *write(topics.jobs),
            *read(topics.placements, topics.prices, topics.ledger, topics.dead_letters),
            *write_as(submit_writer_id(config)),
        ],
        "status": [*read(*states), *describe(*topics.inputs)],
        "job": [
            *read(topics.placements, topics.prices, topics.ledger),
            *read(topics.jobs, topics.dead_letters),
        ],
        "verify": [*read(*topics.inputs, *topics.outputs)],
        "record": [*read(*topics.inputs, topics.ledger, topics.dead_letters)],
        **({"ec2 run": executor} if config.provider == "external" else {}),
    }
