"""Every reach into aiortc's internals, so that a new release breaks this file's tests only."""

import ipaddress
from collections.abc import Callable
from typing import Any

from aiortc import RTCConfiguration, RTCPeerConnection, RTCRtpReceiver, RTCRtpSender
from aiortc.rtp import RtpPacket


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


class EncodedFrames:
    """Takes a receiver's frames as they were encoded, and keeps aiortc from decoding them.

    Must be made before the connection is up. `on_frame` gets the codec's name, the 90 kHz
    timestamp and the frame.
    """

    def __init__(
        self, receiver: RTCRtpReceiver, on_frame: Callable[[str, int, bytes], None]
    ) -> None:
        self._receiver = receiver
        self._on_frame = on_frame
        self._queue = receiver._RTCRtpReceiver__decoder_queue  # type: ignore[attr-defined]
        self._stop_decoder = self._queue.put
        self._queue.put = self._put

    def _put(self, item: Any) -> None:
        if item is None:
            self._stop_decoder(None)
        else:
            codec, frame = item
            self._on_frame(codec.name, frame.timestamp, frame.data)

    def watch_packets(self, on_packet: Callable[[RtpPacket], None]) -> None:
        """Show each packet as it first arrives; retransmissions are left out."""
        receiver: Any = self._receiver
        handle = receiver._handle_rtp_packet

        async def watch(packet: RtpPacket, arrival_time_ms: int) -> None:
            codec = receiver._RTCRtpReceiver__codecs.get(packet.payload_type)
            if codec is not None and codec.name.lower() != "rtx":
                on_packet(packet)
            await handle(packet, arrival_time_ms=arrival_time_ms)

        receiver._handle_rtp_packet = watch

    async def request_keyframe(self) -> None:
        for source in self._receiver.getSynchronizationSources():
            await self._receiver._send_rtcp_pli(source.source)


def traffic(sender: RTCRtpSender) -> tuple[int, int]:
    """The bytes that its connection has sent and received."""
    transport: Any = sender.transport
    return transport._RTCDtlsTransport__tx_bytes, transport._RTCDtlsTransport__rx_bytes


def force_keyframe(sender: RTCRtpSender) -> None:
    sender._send_keyframe()


def is_keyframe(codec: str, frame: bytes) -> bool:
    if codec == "VP8":
        return bool(frame) and not frame[0] & 1  # RFC 6386 §9.1.
    units = frame.split(b"\0\0\1")[1:]
    return any(unit and unit[0] & 0x1F == 5 for unit in units)  # An IDR slice, RFC 6184 §1.3.
