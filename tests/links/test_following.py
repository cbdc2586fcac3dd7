"""A phone that changes network behind a real NAT, and says nothing of it by SIP."""

import asyncio
import contextlib
import itertools

import pytest

from sip_stack.streams.media import MediaSession, Sinks
from sip_stack.streams.rtp import DEFAULT_PORTS, PACKET_S
from tests.support import PATIENCE_S
from tests.support.links import CELLULAR, CENTRE, WIFI
from tests.support.peer import CRYPTO, rtp, sdp, srtp, udp_socket


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "srtp"])
async def test_its_sound_goes_on_both_ways(network, secure):
    heard, moves, numbers = [], [], itertools.count()
    sinks = Sinks(audio=lambda pcm, rate_hz: heard.append(pcm), moved=moves.append)
    session = MediaSession((CENTRE, CENTRE, WIFI[1]), DEFAULT_PORTS, ["PCMU"], sinks)
    with network.at_phone():
        phone = udp_socket("0.0.0.0")
    phone.setblocking(False)
    protect = srtp().protect if secure else bytes

    async def converse():
        """Until each end has had more packets than could have been on their way."""
        heard.clear()
        replies = 0
        async with asyncio.timeout(PATIENCE_S):
            while min(len(heard), replies) < 25:
                packet = protect(rtp(next(numbers), b"\xff" * 160))
                phone.sendto(packet, (CENTRE, session.audio.port))
                await asyncio.sleep(PACKET_S)
                with contextlib.suppress(BlockingIOError):
                    while phone.recv(999):
                        replies += 1

    with phone, contextlib.closing(session):
        offer = sdp(phone.getsockname()[1], more=CRYPTO * secure)
        session.open(offer.replace("127.0.0.1", WIFI[0]).encode())
        session.start()
        await converse()
        network.move()
        await converse()
    assert [host for host, _ in moves] == [CELLULAR[1]]
