"""Finding out what a network lets through to the server: UDP, only small datagrams, or TCP.

It asks with OPTIONS, so no call rings twice because a transport was only slow.
"""

import asyncio
import contextlib
import socket
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any

from sip_stack.hosts import family_of, is_loopback
from sip_stack.signalling import message as sip
from sip_stack.signalling.address import join_host_port
from sip_stack.signalling.transport import Flow

SURVEY_S = 2.0
HEAD_START_S = 0.5  # For the transport that was asked for.
#: For it again once the other has answered, as the network may only just have come up.
LAST_CHANCE_S = {"UDP": 0.35, "TCP": 1.0}
REPEAT_S = 0.3
LARGE_BYTES = 1600  # It travels in fragments, as an INVITE with a location does.

_Question = asyncio.Task[None]


@dataclass(frozen=True)
class Way:
    flow: Flow
    #: What got no answer, if that is why this way was taken.
    obstacle: str | None = None
    #: Whether a message must fit in one packet.
    is_narrow: bool = False


async def find_way(server: Flow) -> Way | None:
    """`server` itself if it answers; None if nothing does. TLS has no alternative."""
    if server.protocol == "TLS":
        return None
    with contextlib.closing(_Survey(server)) as survey:
        return await (survey.from_tcp() if server.reliable else survey.from_udp())


class _Survey:
    """Each question is a task that finishes when it is answered, and otherwise never."""

    def __init__(self, server: Flow) -> None:
        self._udp, self._tcp = server._replace(protocol="UDP"), server._replace(protocol="TCP")
        self._address = (server.host, server.port)
        self._loop = asyncio.get_running_loop()
        self._ends_at_s = self._loop.time() + SURVEY_S
        self._questions: list[_Question] = []

    async def from_udp(self) -> Way | None:
        if is_loopback(self._udp.host):  # All that can be in the way here is a tunnel for TCP.
            await asyncio.wait([tunnel := self._ask(self._connect())], timeout=HEAD_START_S)
            if not tunnel.done():
                return None
        await asyncio.wait([large := self._ask(self._by_udp(LARGE_BYTES))], timeout=HEAD_START_S)
        if large.done():
            return Way(self._udp)
        small, by_tcp = self._ask(self._by_udp(0)), self._ask(self._by_tcp())
        await self._until_any(large, by_tcp)
        if by_tcp.done() or small.done():
            await asyncio.wait([large], timeout=LAST_CHANCE_S["UDP"])
        if large.done():
            return Way(self._udp)
        if by_tcp.done():
            return Way(self._tcp, "large UDP packets" if small.done() else "UDP")
        return Way(self._udp, "large UDP packets or TCP", is_narrow=True) if small.done() else None

    async def from_tcp(self) -> Way | None:
        await asyncio.wait([connected := self._ask(self._connect())], timeout=HEAD_START_S)
        if connected.done():
            return Way(self._tcp)
        large, small = self._ask(self._by_udp(LARGE_BYTES)), self._ask(self._by_udp(0))
        tries = [connected]
        await self._until_any(connected, large)
        if small.done() or large.done():
            tries.append(self._ask(self._connect()))  # The first one's next SYN may be far off.
            await asyncio.wait(
                tries, timeout=LAST_CHANCE_S["TCP"], return_when=asyncio.FIRST_COMPLETED
            )
        if any(each.done() for each in tries):
            return Way(self._tcp)
        if large.done():
            return Way(self._udp, "TCP")
        return Way(self._udp, "large UDP packets or TCP", is_narrow=True) if small.done() else None

    def close(self) -> None:
        for question in self._questions:
            question.cancel()

    def _ask(self, asking: Coroutine[Any, Any, None]) -> _Question:
        async def until_answered() -> None:
            try:
                await asking
            except (OSError, EOFError):
                await asyncio.Event().wait()

        self._questions.append(asyncio.create_task(until_answered()))
        return self._questions[-1]

    async def _until_any(self, *questions: _Question) -> None:
        left_s = self._ends_at_s - self._loop.time()
        await asyncio.wait(questions, timeout=left_s, return_when=asyncio.FIRST_COMPLETED)

    async def _connect(self) -> None:
        _, writer = await asyncio.open_connection(*self._address)
        writer.close()

    async def _by_tcp(self) -> None:
        """A connection alone proves nothing: a firewall or a stalled server's kernel gives one."""
        reader, writer = await asyncio.open_connection(*self._address)
        with contextlib.closing(writer):
            writer.write(_options(self._tcp, writer.get_extra_info("sockname"), 0))
            await reader.readexactly(1)

    async def _by_udp(self, size: int) -> None:
        with socket.socket(family_of(self._udp.host), socket.SOCK_DGRAM) as udp:
            udp.setblocking(False)
            udp.connect(self._address)
            request = _options(self._udp, udp.getsockname(), size)
            while True:
                udp.send(request)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(REPEAT_S):
                        await self._loop.sock_recv(udp, 1)
                        return


def _options(server: Flow, own: tuple[Any, ...], size: int) -> bytes:
    """Of at least `size` bytes. Whoever gets it first answers it (RFC 3261 §16.3)."""
    uri, branch = f"sip:{join_host_port(server.host, server.port)}", sip.BRANCH_COOKIE + sip.token()
    headers = [
        ("Via", f"SIP/2.0/{server.protocol} {join_host_port(*own[:2])};rport;branch={branch}"),
        ("From", f"<{sip.ANONYMOUS}>;tag={sip.token()}"),
        ("To", f"<{uri}>"),
        ("Call-ID", sip.token()),
        ("CSeq", "1 OPTIONS"),
    ]
    request = sip.make_request("OPTIONS", uri, headers)
    request.set_header("Max-Forwards", "0")
    if size:
        request.add_header("X-Padding", "x" * (size - len(bytes(request))))
    return bytes(request)
