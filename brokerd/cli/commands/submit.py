"""`brokerd submit`"""

import asyncio
import json
import time
from argparse import Namespace
from functools import partial

from brokerd.cli.connection import on_kafka
from brokerd.cli.job_request import checked, payload_of
from brokerd.cli.stories import wording
from brokerd.cli.stories.submission import Submission, submitted
from brokerd.cli.terminal import note, say
from brokerd.config import Config, load_config
from streams.errors import quoted
from streams.events import JobRequest
from streams.log.interface import Log
from streams.times import format_duration, format_time

_REFUSED, _UNANSWERED = 1, 3
# Beyond the next boundary, for the step itself.
_PATIENCE_S = 30


def run(arguments: Namespace) -> int:
    config = load_config(arguments.config)
    payload = payload_of(arguments)
    request = checked(config, payload)
    timeout_s = config.slot_s + _PATIENCE_S if arguments.timeout_s is None else arguments.timeout_s
    submission, is_answered = on_kafka(config, partial(_ask, config, request, payload, timeout_s))
    story, letter = submission.story, submission.letter
    if not is_answered:
        note(_no_answer(request, story.now_s, timeout_s))
        return _UNANSWERED
    # A repeat gets only a dead letter, and the records with its id are those of an earlier job.
    repeat = None if story.was_invalid else letter
    records = [] if repeat else story.records
    if arguments.json:
        for record in [*records, *filter(None, [letter])]:
            print(json.dumps(record, separators=(",", ":")))
    elif repeat:
        note(f"The request was not used: {repeat['cause']}")
    else:
        for line in wording.told(request.id, story, config.currency):
            say(line)
    return _REFUSED if letter or any(record["type"] == "reject" for record in records) else 0


async def _ask(
    config: Config, request: JobRequest, payload: bytes, timeout_s: float, log: Log
) -> tuple[Submission, bool]:
    async with submitted(log, config, request, payload) as submission:
        job = quoted(request.id)
        note(f"Sent job {job} to {config.topics.jobs}. The market answers at its next boundary.")
        try:
            await asyncio.wait_for(submission.wait_for_answer(), timeout_s)
        except TimeoutError:
            return submission, False
        return submission, True


def _no_answer(request: JobRequest, last_step_s: float | None, timeout_s: float) -> str:
    if request.time.timestamp() > time.time():
        cause = f"The job is dated {format_time(request.time.timestamp())}."
    elif last_step_s is None:
        cause = "The market took no step in that time; is `brokerd run` running?"
    else:
        cause = f"The market has got as far as {format_time(last_step_s)}."
    waited = format_duration(timeout_s)
    return f"No answer within {waited}. {cause} The job stays sent, and `brokerd job` follows it."
