"""Starting a real agent, and judging what it does, on a machine of any speed."""

import contextlib
import statistics
import sys
from pathlib import Path

from tests.support import PATIENCE_S, until
from tests.support.processes import Agent

#: For a number from a sensor, whose window begins again after each stall.
MEASURING_S = 3 * PATIENCE_S


@contextlib.contextmanager
def altered_agent(alterations, *arguments):
    """One that has begun to dial, with these functions of `alterations.py` applied."""
    command = [sys.executable, "-P", Path(__file__).with_name("alterations.py"), alterations]
    with Agent(*arguments, command=command) as agent:
        agent.expect("^Calling")
        yield agent


def connected(server):
    """The ringing call, answered, once its phone has said what it can do."""
    call = server.ringing().answer()
    call.when(lambda now: now["device"])
    return call


def registered_before_dialling(agent):
    """It must register, but an emergency call waits only a moment for that."""
    agent.expect("^Registered as")
    agent.expect("^Calling")
    return agent.matching("^(Registered as|Calling)")[0][1] != "Calling"


def settles_on(call, sign, expected, figure=lambda vital: vital["value"], meanwhile=None):
    """The readings that have this figure, once their median is as expected.

    A stall stretches the sound or video in the windows that it falls in, so no one reading need be
    right. Without a stall, the first decides. `meanwhile` is called over and over while waiting.
    """
    figures = []

    def settled():
        readings = [v for v in call.get("vitals") if v["sign"] == sign and figure(v) is not None]
        figures[:] = map(figure, readings)
        return figures and statistics.median(figures) == expected and readings

    try:
        if meanwhile is not None:
            return until(settled, 2 * MEASURING_S, meanwhile)
        return call.server.when(settled, MEASURING_S)
    except AssertionError as error:
        raise AssertionError(f"{sign} read {figures}, not {expected}") from error
