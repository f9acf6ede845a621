import logging

import pytest

from streams.log.memory import MemoryLog
from tests.support.builders import config, control
from tests.support.daemons import live


@pytest.fixture
def said(caplog):
    """Give a function that lists what was logged since, without the line for each step."""
    caplog.set_level(logging.INFO, "brokerd.daemon.observability.step_log")

    def since():
        lines = [(r.levelname, r.message) for r in caplog.records if not hasattr(r, "figures")]
        caplog.clear()
        return [(level, text.rpartition("Z: ")[2]) for level, text in lines]

    return since


async def test_a_switch_is_logged_once_when_it_takes_effect(said):
    async with live(MemoryLog(), config()) as daemon:
        await daemon.send(
            control(1.5, policy="lyapunov"),
            control(2.5, parameters={"cost_weight": 5}),
            control(3.5, policy="lyapunov", parameters={"cost_weight": 5}),
        )
        lines = []
        for hour in (1, 2, 3, 4):
            await daemon.reach(hour)
            lines.append([text for _, text in said()])
    assert lines == [
        [],
        ["switched from policy 'on-demand' to 'lyapunov', with its default parameters"],
        ["""policy 'lyapunov' now runs with the parameters {"cost_weight":5}"""],
        [],
    ]


async def test_a_switch_by_the_config_is_logged_and_one_that_fails_is_not(said):
    log = MemoryLog()
    async with live(log, config()) as daemon:
        await daemon.send(control(0.5, policy="nobody"))
    async with live(log, config(), 1):
        assert [level for level, text in said() if "dead letter" not in text] == []
    async with live(log, config(policy="spot-first"), 2):
        ((_, text),) = said()
    assert text.startswith("switched from policy 'on-demand' to 'spot-first'")


async def test_a_pause_is_logged_as_it_begins_at_each_start_and_as_it_ends(said):
    log = MemoryLog()
    async with live(log, config()) as daemon:
        await daemon.send(control(0.5, buying="pause"), control(3.5, buying="resume"))
        await daemon.reach(1)
        await daemon.reach(2)
    assert said() == [("WARNING", "buying is paused until `brokerd control --resume`")]
    async with live(log, config(), 3) as daemon:
        await daemon.reach(4)
    assert said() == [("WARNING", "buying is still paused"), ("INFO", "buying is resumed")]
