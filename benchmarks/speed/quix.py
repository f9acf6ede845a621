"""A Quix Streams application, exactly-once, that writes given records and decides nothing.

It parses each record of the input as JSON, and answers with the next few, which are already
encoded. Its time leaves out Python's start and the imports.
"""

import time
from itertools import count
from uuid import uuid4

from quixstreams import Application
from quixstreams.models import Serializer


class _RecordValue(Serializer):
    def __call__(self, output, ctx):
        return output[1].value


def seconds_to_write(address, source, inputs, outputs, folder, commit_every=0):
    """`outputs` are pairs of a topic's name and a record. By default it commits every 5 s."""
    began_s = time.perf_counter()
    application = Application(
        address,
        consumer_group=f"quix-{uuid4().hex}",
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_every=commit_every,
        state_dir=folder,
        loglevel="ERROR",
    )
    names = {name for name, _ in outputs}
    topics = {name: application.topic(name, value_serializer=_RecordValue()) for name in names}
    numbers = count()

    def answers(_event):
        number = next(numbers)
        return outputs[len(outputs) * number // inputs : len(outputs) * (number + 1) // inputs]

    frame = application.dataframe(application.topic(source)).apply(answers, expand=True)
    frame.to_topic(lambda output, *_: topics[output[0]], key=lambda output: output[1].key)
    application.run(count=len(outputs), collect=False)
    return time.perf_counter() - began_s
