"""Publishing the camera by WHIP (RFC 9725)."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import av
import httpx
from aiortc import MediaStreamTrack, RTCPeerConnection, RTCRtpSender, RTCSessionDescription

from caller_agent import web
from caller_agent.encoder import Encoder
from caller_agent.uplink import Pacer, Uplink
from control_protocol.messages import WhipAccess
from sip_stack.hosts import host_to_bind
from sip_stack.signalling.body import SDP
from sip_stack.signalling.transport import local_address_toward
from sip_stack.streams import webrtc

CLOCK_RATE_HZ = 90000
HTTP_TIMEOUT_S = 5
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 2.0


class _Track(MediaStreamTrack):
    """Holds one frame: when the encoder or the link lags, old frames are skipped, not queued."""

    kind = "video"

    def __init__(self, pacer: Pacer) -> None:
        super().__init__()
        self._pacer, self._encoder = pacer, Encoder()
        self._frame: av.VideoFrame | None = None
        self._ready = asyncio.Event()
        self._wants_keyframe = self._is_sending_keyframe = False

    def put(self, frame: av.VideoFrame) -> None:
        self._frame = frame
        self._ready.set()

    def clear(self) -> None:
        self._frame, self._wants_keyframe = None, True

    def want_keyframe(self) -> None:
        """One that is still leaving answers this request too."""
        self._wants_keyframe |= not self._is_sending_keyframe

    async def recv(self) -> "av.Packet[Any]":
        """aiortc asks once it has sent the last, so the pacer sets the frame rate."""
        self._is_sending_keyframe = False
        while self._frame is None:
            self._ready.clear()
            await self._ready.wait()
        frame, self._frame = self._frame, None
        as_keyframe, self._wants_keyframe = self._wants_keyframe, False
        bit_s = self._pacer.bit_s()
        packet = await asyncio.to_thread(self._encoder.encode, frame, bit_s, as_keyframe)
        self._is_sending_keyframe = webrtc.is_keyframe("VP8", bytes(packet))
        return packet


class Publisher:
    """Stays connected while the camera is off, so that switching it on is quick."""

    def __init__(
        self,
        on_problem: Callable[[str], None],
        trust: ssl.SSLContext | None = None,
        uplink: Uplink | None = None,
    ) -> None:
        self._pacer = (uplink or Uplink()).video
        self._trust = trust
        self._on_problem = on_problem
        self._track = _Track(self._pacer)
        self._sender: RTCRtpSender | None = None
        self._publishing: asyncio.Task[None] | None = None
        self._closing: asyncio.Task[None] | None = None

    def connect(self, access: WhipAccess) -> None:
        if self._publishing is None:
            self._publishing = asyncio.create_task(self._publish_forever(access))

    def show(self, frame: av.VideoFrame, time_s: float) -> None:
        frame.pts, frame.time_base = round(time_s * CLOCK_RATE_HZ), Fraction(1, CLOCK_RATE_HZ)
        self._track.put(frame)

    def traffic(self) -> tuple[int, int]:
        return webrtc.traffic(self._sender) if self._sender else (0, 0)

    def pause(self) -> None:
        self._track.clear()

    async def close(self) -> None:
        if self._publishing is not None:
            self._publishing.cancel()
            await asyncio.wait([self._publishing])
        if self._closing is not None:
            await asyncio.wait([self._closing])

    async def _publish_forever(self, access: WhipAccess) -> None:
        wait_s = FIRST_RETRY_S
        while True:
            connection = webrtc.peer_connection()
            try:
                await self._negotiate(connection, access)
                wait_s, problem = FIRST_RETRY_S, "the connection was lost"
                await _lost(connection)
            except Exception as error:  # Video is optional: whatever failed, say so and retry.
                problem = str(error) or type(error).__name__
            finally:
                self._sender = None
                # Cancelling aiortc's close half-way breaks another that is already under way.
                self._closing = asyncio.create_task(connection.close())
                await asyncio.shield(self._closing)
            await asyncio.sleep(wait_s)
            if wait_s == FIRST_RETRY_S:  # By now, a call that was ending has ended.
                self._on_problem(f"video is interrupted: {problem}")
            wait_s = min(2 * wait_s, LONGEST_RETRY_S)

    async def _negotiate(self, connection: RTCPeerConnection, access: WhipAccess) -> None:
        url = httpx.URL(access.url)
        found = await asyncio.get_running_loop().getaddrinfo(url.host, 0, type=socket.SOCK_DGRAM)
        local_host = local_address_toward(str(found[0][4][0]))
        self._track = _Track(self._pacer)
        transceiver = connection.addTransceiver(self._track, "sendonly")
        known = RTCRtpSender.getCapabilities("video").codecs
        transceiver.setCodecPreferences([codec for codec in known if codec.name in ("VP8", "rtx")])
        self._sender = transceiver.sender
        webrtc.on_keyframe_wanted(self._sender, self._track.want_keyframe)
        webrtc.pace(self._sender, self._pacer)
        webrtc.gather_only(connection, bound := host_to_bind(local_host))
        await connection.setLocalDescription(await connection.createOffer())
        offer = connection.localDescription.sdp.replace(f" {bound} ", f" {local_host} ")
        async with await web.client_for(access, self._trust, HTTP_TIMEOUT_S) as http:
            response = await http.post(url, content=offer, headers={"Content-Type": SDP})
        if response.status_code != httpx.codes.CREATED:
            raise ValueError(f"the server answered {response.status_code}")
        answer = webrtc.reachable_candidates(response.text, local_host)
        await connection.setRemoteDescription(RTCSessionDescription(answer, "answer"))


async def _lost(connection: RTCPeerConnection) -> None:
    changed = asyncio.Event()
    connection.on("connectionstatechange", changed.set)
    while connection.connectionState not in ("failed", "closed"):
        await changed.wait()
        changed.clear()
