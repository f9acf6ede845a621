"""`brokerd replay`"""

from argparse import Namespace
from collections import deque

from brokerd.cli.connection import on_kafka
from brokerd.cli.terminal import note, progress_bar
from brokerd.cli.traces import open_trace
from brokerd.config import load_config
from streams.replay import replay
from streams.traces.progress import with_progress


def run(arguments: Namespace) -> None:
    config, speed = load_config(arguments.config), arguments.speed
    with open_trace(arguments, config) as trace:
        # A bad line must come to light before anything is published.
        with progress_bar("Checking") as show:
            deque(with_progress(trace, show), maxlen=0)
        with progress_bar("Publishing") as show:
            events = with_progress(trace, show)
            on_kafka(config, lambda log: replay(log, config.topics, config.slot_s, events, speed))
    note(f"Published {trace.summary.event_count:,} events to market {config.market!r}.")
