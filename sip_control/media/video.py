"""A call's video: in by WHIP (RFC 9725) or by SIP, out to consoles exactly as it was encoded."""

import asyncio
import secrets
import time
from collections.abc import Callable

from aiortc import RTCPeerConnection, RTCSessionDescription
from aiortc.rtp import RtpPacket

from control_protocol import media
from control_protocol.api import VideoCounts
from sip_control.media.stills import Stills
from sip_control.media.viewers import Viewers
from sip_control.records.record import Record
from sip_control.runtime.tasks import Tasks
from sip_stack.streams import webrtc
from sip_stack.streams.formats import VIDEO_CLOCK_HZ
from sip_stack.streams.frames import Frame
from sip_stack.streams.reception import Reception
from sip_stack.streams.video import VideoStream

KEYFRAME_INTERVAL_S = 0.25  # Between requests, however many consoles ask.


class BadOffer(ValueError):
    pass


class Published:
    """What has come by WHIP, counted as a SIP stream counts it."""

    packets_late, round_trip_s, encryption = 0, None, "DTLS"

    def __init__(self) -> None:
        self.reception = Reception()
        self.bytes_received, self.bytes_sent = 0, None
        self.heard_at_s: float | None = None

    def add(self, packet: RtpPacket) -> None:
        self.reception.add(packet, time.monotonic(), VIDEO_CLOCK_HZ)
        self.bytes_received += len(packet.payload)
        self.heard_at_s = asyncio.get_running_loop().time()


class Source:
    """The video of one phone."""

    def __init__(self, tasks: Tasks, local_host: str, public_host: str) -> None:
        self.token = secrets.token_urlsafe(24)
        self.counts: VideoCounts | None = None
        #: Names the current WHIP session in its URL.
        self.session_id: str | None = None
        self.published = Published()
        self.is_closed = False
        self.on_frame: Callable[[media.Video], None] = lambda frame: None
        #: Set while this phone is watched: gets each permitted frame, and None when they stop.
        self.outlet: Callable[[media.Video | None], None] | None = None
        self._stream: VideoStream | None = None
        self._withheld = 0
        self._tasks = tasks
        self.hosts = (local_host, public_host)
        self._connection: RTCPeerConnection | None = None
        self._frames: webrtc.EncodedFrames | None = None
        self._permitted = True
        self._flowing = False
        self._asking: asyncio.Task[None] | None = None
        self._keyframe_wanted = False

    def tap(self, on_frame: Callable[[media.Video], None]) -> None:
        """Until this closes, pass on each frame that the caller permits, watched or not."""
        self.on_frame = on_frame

    async def publish(self, offer: str) -> str:
        """Answer a WHIP offer. The new session takes the place of any earlier one."""
        connection = webrtc.peer_connection()
        try:
            frames = await self._negotiate(connection, offer)
        except Exception as error:  # aiortc's parser raises many kinds, assertions among them.
            self._tasks.start(connection.close())
            raise BadOffer(f"the offer cannot be used: {error or 'it is not SDP'}") from error
        self.unpublish()
        self._connection, self._frames = connection, frames
        self.session_id = secrets.token_urlsafe(8)

        @connection.on("connectionstatechange")
        def watch() -> None:
            if connection is self._connection and connection.connectionState in (
                "failed",
                "closed",
            ):
                self.unpublish()

        local, public = self.hosts
        return connection.localDescription.sdp.replace(f" {local} ", f" {public} ")

    async def _negotiate(self, connection: RTCPeerConnection, offer: str) -> webrtc.EncodedFrames:
        offer = webrtc.reachable_candidates(offer, self.hosts[0])
        await connection.setRemoteDescription(RTCSessionDescription(offer, "offer"))
        frames = None
        for transceiver in connection.getTransceivers():
            if transceiver.kind == "video" and frames is None:
                frames = webrtc.EncodedFrames(transceiver.receiver, self._receive_published)
                frames.watch_packets(self.published.add)
            else:
                transceiver.direction = "inactive"
                # If it were sent anyway, aiortc would decode it into a queue that nobody reads.
                webrtc.EncodedFrames(transceiver.receiver, lambda codec, timestamp, data: None)
        if frames is None:
            raise ValueError("it has no video")
        webrtc.gather_only(connection, self.hosts[0])
        await connection.setLocalDescription(await connection.createAnswer())
        return frames

    def unpublish(self) -> None:
        if self._connection is not None:
            self._tasks.start(self._connection.close())
        self._connection = self._frames = self.session_id = None
        self._stop_flowing()

    def follow(self, stream: VideoStream | None) -> None:
        """Name the SIP stream that video comes by, or None when there no longer is one."""
        if stream is None and self._stream is not None and self._connection is None:
            self._stop_flowing()
        self._stream = stream

    def receive_from_sip(self, frame: Frame) -> None:
        """A device that publishes by WHIP is watched there; two sources would garble each other."""
        if self._connection is None:
            self._receive(media.Video(*frame))
            if self.counts is not None and self._stream is not None:
                self.counts.frames += self._stream.frames_withheld - self._withheld
                self._withheld = self._stream.frames_withheld

    def permit(self, permitted: bool) -> None:
        """Once the device says that video is off, frames still on their way go no further."""
        self._permitted = permitted
        if not permitted:
            self._stop_flowing()

    def ask_for_keyframe(self) -> None:
        if self._connection is None:
            if self._stream is not None and self._permitted:
                self._stream.request_keyframe()
            return
        self._keyframe_wanted = self._flowing
        if self._keyframe_wanted and (self._asking is None or self._asking.done()):
            self._asking = self._tasks.start(self._ask_for_keyframes())

    def close(self) -> None:
        self.is_closed = True
        self.permit(False)
        self.unpublish()
        self.on_frame, self.outlet = lambda frame: None, None

    async def _ask_for_keyframes(self) -> None:
        while self._keyframe_wanted and self._frames is not None:
            await self._frames.request_keyframe()
            await asyncio.sleep(KEYFRAME_INTERVAL_S)

    def _receive_published(self, codec: str, timestamp: int, data: bytes) -> None:
        if data:
            self._receive(media.Video(codec, webrtc.is_keyframe(codec, data), timestamp, data))

    def _receive(self, frame: media.Video) -> None:
        codec = frame.codec
        self.counts = self.counts or VideoCounts(codec=codec, frames=0, keyframes=0)
        self.counts.codec = codec
        self.counts.frames += 1
        self.counts.keyframes += frame.keyframe
        if not self._permitted:
            return
        self._flowing = True
        if frame.keyframe:
            self._keyframe_wanted = False
        if self.outlet is not None:
            self.outlet(frame)
        self.on_frame(frame)

    def _stop_flowing(self) -> None:
        self._flowing = self._keyframe_wanted = False
        if self.outlet is not None:
            self.outlet(None)


class Video(Source):
    """What consoles see and the record keeps: the calling phone's video, or another's."""

    def __init__(
        self,
        record: Record,
        tasks: Tasks,
        local_host: str,
        public_host: str,
        keep: Callable[[media.Frame], None] | None = None,
    ) -> None:
        """`keep` gets all that is sent to the consoles, for the recording."""
        super().__init__(tasks, local_host, public_host)
        self.viewers = Viewers(self.request_keyframe, keep)
        self.stills = Stills(self.request_keyframe)
        self.outlet = self._show
        self._record = record
        self._other: Source | None = None
        self._is_shown = self._has_switched = False

    @property
    def watched(self) -> Source:
        return self._other or self

    def watch(self, source: Source) -> None:
        if source is not self.watched:
            self._show(None)
            self.watched.outlet, source.outlet = None, self._show
            self._other, self._has_switched = None if source is self else source, True
            self.request_keyframe()

    def request_keyframe(self) -> None:
        self.watched.ask_for_keyframe()

    def close(self) -> None:
        super().close()
        self.watched.permit(False)
        self.viewers.close()
        self.stills.close()

    def _show(self, frame: media.Video | None) -> None:
        if frame is None:
            if self._is_shown:
                self._is_shown = False
                self.stills.clear()
                self.viewers.send(media.VideoOff())
                self._record.log("video", "Video stopped")
        elif self._has_switched and not frame.keyframe:  # It would garble the last phone's picture.
            self.request_keyframe()
        else:
            was_shown, self._is_shown, self._has_switched = self._is_shown, True, False
            self.stills.add(frame)
            self.viewers.send(frame)
            if not was_shown:  # After the frame, so that a replay has it at this event's time.
                self._record.log("video", f"Video started ({frame.codec})", codec=frame.codec)
