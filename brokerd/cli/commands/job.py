"""`brokerd job`"""

from argparse import Namespace

from brokerd.cli.connection import never_ran, on_kafka
from brokerd.cli.stories import wording
from brokerd.cli.stories.search import Story, find_story
from brokerd.cli.terminal import say
from brokerd.config import Config, load_config
from streams.errors import InputError, quoted


def run(arguments: Namespace) -> None:
    config, job_id = load_config(arguments.config), arguments.id
    story = on_kafka(config, lambda log: find_story(log, config, job_id))
    if story is None:
        raise never_ran(config)
    if not (story.records or story.request):
        raise _unknown(config, job_id, story)
    for line in wording.told(job_id, story, config.currency):
        say(line)


def _unknown(config: Config, job_id: str, story: Story) -> InputError:
    if story.refusal:
        return InputError(f"the request for job {quoted(job_id)} was not used: {story.refusal}")
    if story.now_s is None:
        return never_ran(config)
    cause = f"market {config.market!r} has no record of a job {quoted(job_id)}"
    if story.kept_from_s is not None:
        return InputError(f"{cause}. {wording.expiry(story)}, so it may have ended before then")
    return InputError(f"{cause}; check the id, and that it was sent to {config.topics.jobs!r}")
