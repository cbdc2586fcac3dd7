"""Choosing a transport on loopback, where nothing but a tunnel can be in the way."""

import asyncio

from caller_agent.telephony import way
from sip_stack.signalling.transport import Flow
from tests.support import PATIENCE_S
from tests.support.peer import Peer
from tests.support.processes import free_port


async def test_a_port_that_takes_only_tcp_is_called_by_tcp(monkeypatch):
    async def answer(reader, writer):
        if await reader.read(999):
            writer.write(b"SIP/2.0 483 Too Many Hops\r\n")
        writer.close()

    monkeypatch.setattr(way, "SURVEY_S", PATIENCE_S)
    async with await asyncio.start_server(answer, "127.0.0.1", port := free_port()):
        found = await way.find_way(Flow("UDP", "127.0.0.1", port))
    assert found == way.Way(Flow("TCP", "127.0.0.1", port), "UDP")


async def test_tls_is_never_exchanged_for_a_transport_in_the_clear():
    with Peer() as far:
        assert await way.find_way(Flow("TLS", "127.0.0.1", far.port)) is None
        assert far.silent_on("OPTIONS", 0.01)
