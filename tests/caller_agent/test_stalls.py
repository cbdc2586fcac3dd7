"""A busy phone's RTP clock keeps time. If it slipped, the server would take that for a queue."""

import signal
import time

from tests.support import START_S
from tests.support.peer import Peer
from tests.support.processes import Agent

STALL_S, STALLS = 0.165, 20


def least_delay_s(far, packets):
    """Of the next packets, by their own timestamps. Only a slip of the clock delays them all."""
    far.waiting_audio()
    sent_s = (int.from_bytes(far.audio.recv(999)[4:8]) for _ in range(packets))
    return min(time.monotonic() - ticks / 8000 for ticks in sent_s)


def test_stalls_do_not_make_the_voice_seem_late():
    with Peer() as far, Agent(far.port, "builtin") as agent:
        agent.expect("^Calling", timeout_s=START_S)
        far.accept()
        before_s = least_delay_s(far, 50)
        for _ in range(STALLS):
            agent.popen.send_signal(signal.SIGSTOP)
            time.sleep(STALL_S)
            agent.popen.send_signal(signal.SIGCONT)
            least_delay_s(far, 10)
        assert least_delay_s(far, 100) - before_s < 0.1
        far.ask("BYE")
