"""For programs that receive with aiortc, or leave the encoding to it."""

from collections.abc import Callable
from typing import Any

from aiortc import RTCRtpReceiver, RTCRtpSender
from aiortc.rtp import RtpPacket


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


def force_keyframe(sender: RTCRtpSender) -> None:
    sender._send_keyframe()
