"""Every reach into aiortc's internals, so that a new release breaks this file's tests only."""

import ipaddress
from collections.abc import Callable
from typing import Any, Protocol

from aiortc import RTCConfiguration, RTCPeerConnection, RTCRtpSender
from aiortc.rtp import is_rtcp

_OVERHEAD_BYTES = 28 + 16  # IPv4 and UDP, and SRTP's tag.


def peer_connection() -> RTCPeerConnection:
    """A connection that asks no STUN server; aiortc's default is a public one."""
    return RTCPeerConnection(RTCConfiguration(iceServers=[]))


def gather_only(connection: RTCPeerConnection, host: str) -> None:
    """Offer `host` as the only ICE candidate. aioice offers every address except loopback."""
    for transceiver in connection.getTransceivers():
        ice: Any = transceiver.receiver.transport.transport.iceGatherer._connection

        async def gather(component: int, addresses: list[str], ice: Any = ice) -> Any:
            return await type(ice).get_component_candidates(ice, component, [host])

        ice.get_component_candidates = gather


def reachable_candidates(sdp: str, local_host: str) -> str:
    """Drop candidates that need a name looked up, or that lie beyond a loopback socket.

    Whoever sent them is still found, as a peer-reflexive candidate (RFC 8445 §7.3.1.3).
    """
    local = ipaddress.ip_address(local_host)

    def keep(line: str) -> bool:
        if not line.startswith("a=candidate:"):
            return True
        try:
            remote = ipaddress.ip_address(line.split()[4])
        except (IndexError, ValueError):
            return False
        return remote.is_loopback == local.is_loopback

    lines = sdp.splitlines()
    kept = [line for line in lines if keep(line)]
    if len(kept) < len(lines):  # With none left, aioice would give up before the peer shows up.
        kept = [line for line in kept if line != "a=end-of-candidates"]
    return "\r\n".join(kept) + "\r\n"


def traffic(sender: RTCRtpSender) -> tuple[int, int]:
    """The bytes that its connection has sent and received."""
    transport: Any = sender.transport
    return transport._RTCDtlsTransport__tx_bytes, transport._RTCDtlsTransport__rx_bytes


def on_keyframe_wanted(sender: RTCRtpSender, wanted: Callable[[], None]) -> None:
    """For a track that encodes for itself, which aiortc does not tell of a PLI."""
    sender._send_keyframe = wanted  # type: ignore[method-assign]


class _Pacer(Protocol):
    @property
    def is_behind(self) -> bool: ...

    def spend(self, size: int) -> None: ...

    async def rest(self) -> None: ...


def pace(sender: RTCRtpSender, pacer: _Pacer) -> None:
    """Rest after each new packet. A repair cannot wait, so it goes at once or not at all."""
    transport: Any = sender.transport
    send = transport._send_rtp

    async def paced(data: bytes) -> None:
        is_media = not is_rtcp(data)
        is_repair = is_media and int.from_bytes(data[8:12]) != sender._ssrc
        if is_repair and pacer.is_behind:
            return
        await send(data)
        pacer.spend(len(data) + _OVERHEAD_BYTES)
        if is_media and not is_repair:
            await pacer.rest()

    transport._send_rtp = paced


def is_keyframe(codec: str, frame: bytes) -> bool:
    if codec == "VP8":
        return bool(frame) and not frame[0] & 1  # RFC 6386 §9.1.
    units = frame.split(b"\0\0\1")[1:]
    return any(unit and unit[0] & 0x1F == 5 for unit in units)  # An IDR slice, RFC 6184 §1.3.
