import asyncio
import contextlib
import select
import time

import pytest

from sip_stack.streams.codecs import CODECS
from sip_stack.streams.media import MediaSession, Sinks
from sip_stack.streams.rtp import DEFAULT_PORTS, PACKET_S
from tests.support.peer import rtp, udp_socket


class Wire:
    """A real media session on a clock that stands still, and sockets to send to it from."""

    def __init__(self, advance, closing):
        self.advance, self._closing = advance, closing
        self.heard, self.frames, self.typed, self.problems = [], [], [], []
        sinks = Sinks(
            audio=lambda pcm, rate_hz: self.heard.append(pcm),
            video=self.frames.append,
            text=self.typed.append,
            problem=self.problems.append,
        )
        self.session = MediaSession(("127.0.0.1",) * 3, DEFAULT_PORTS, list(CODECS), sinks)
        self.audio = self.session.audio
        closing.callback(self.session.close)

    def socket(self, host="127.0.0.1", port=0):
        return self._closing.enter_context(udp_socket(host, port))

    def open(self, offer):
        answer, _ = self.session.open(offer.encode())
        self.session.start()
        return answer.decode()

    async def send(self, udp, packet, port=None):
        udp.sendto(packet, ("127.0.0.1", port or self.audio.port))
        await self.advance(0)

    async def talk(self, udp, numbers, protect=bytes, payload=b"\x20" * 160, **header):
        """A packet every 20 ms. Returns how many pieces of sound that gave."""
        before = len(self.heard)
        for number in numbers:
            await self.advance(PACKET_S)
            await self.send(udp, protect(rtp(number, payload, **header)))
        return len(self.heard) - before

    async def listeners(self, *sockets, send=None):
        """Those of the sockets that the session now sends to."""
        for udp in sockets:
            while select.select([udp], [], [], 0)[0]:
                udp.recv(2000)
        (send or (lambda: self.audio.send(bytes(1280), 16000)))()
        await asyncio.sleep(0)
        return [udp for udp in sockets if select.select([udp], [], [], 0)[0]]


@pytest.fixture
async def wire(advance, monkeypatch):
    monkeypatch.setattr(time, "monotonic", asyncio.get_running_loop().time)
    await advance(100)
    with contextlib.ExitStack() as closing:
        yield Wire(advance, closing)
