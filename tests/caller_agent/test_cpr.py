import asyncio

from caller_agent.cpr import CprDisplay
from control_protocol.messages import Coaching


class Screen:
    def __init__(self):
        self.notes, self.beats = [], asyncio.Queue()
        self.note, self.show_beat = self.notes.append, self.beats.put_nowait


def coaching(serial, **fields):
    return Coaching(**{"serial": serial, "on": True, "per_min": 110, "words": "Push"} | fields)


async def test_the_beat_flashes_and_a_late_message_cannot_start_it_again():
    display = CprDisplay(screen := Screen(), print, None)
    display.follow(coaching(1))
    assert ["PUSH" in await screen.beats.get() for _ in range(2)] == [True, False]
    display.follow(coaching(3, on=False))
    display.follow(coaching(2))
    assert display.coaching is None
    assert screen.notes[-1] == "CPR coaching has stopped"
    display.end()
    display.follow(coaching(1))  # Of the next call.
    assert display.coaching is not None
    display.end()
