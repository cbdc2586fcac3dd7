"""A call's video: in by WHIP (RFC 9725) or by SIP, out to consoles exactly as it was encoded."""

import asyncio
import secrets
import time
from collections.abc import Callable

from aiortp.packet import RtpPacket

from control_protocol import media
from control_protocol.api import VideoCounts
from sip_control.media.governor import Governor
from sip_control.media.stills import Stills
from sip_control.media.viewers import Viewers
from sip_control.records.record import Record
from sip_control.runtime.tasks import Tasks
from sip_stack.hosts import is_loopback
from sip_stack.streams.formats import VIDEO_CLOCK_HZ
from sip_stack.streams.frames import Frame
from sip_stack.streams.reception import Reception
from sip_stack.streams.sdp import SdpError
from sip_stack.streams.video import VideoStream
from sip_stack.whip import DEFAULT_PORTS, WhipStream

_GONE_S = 30  # With no frame for this long, the last one leaves the screen.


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

    def __init__(
        self,
        tasks: Tasks,
        local_host: str,
        public_host: str,
        ports: tuple[int, int] = DEFAULT_PORTS,
        link: Governor | None = None,
    ) -> None:
        """`link` is given where the phone's voice is already another source's concern."""
        self.link = link or Governor()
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
        self.hosts, self._ports = (local_host, public_host), ports
        self._whip: WhipStream | None = None
        self._permitted, self._has_gap = True, False
        self._vanishing: asyncio.TimerHandle | None = None

    @property
    def hosts(self) -> tuple[str, str]:
        """Our local address and our public one, as this phone reaches us."""
        return self._hosts

    @hosts.setter
    def hosts(self, hosts: tuple[str, str]) -> None:
        self._hosts, self.link.is_loopback = hosts, is_loopback(hosts[0])

    def tap(self, on_frame: Callable[[media.Video], None]) -> None:
        """Until this closes, pass on each frame that the caller permits, watched or not."""
        self.on_frame = on_frame

    async def publish(self, offer: str) -> str:
        """Answer a WHIP offer. The new session takes the place of any earlier one.

        Raises BadOffer, or OSError if no port is free.
        """
        try:
            whip = WhipStream(offer.encode(), self.hosts, self._ports, self._receive_published)
        except SdpError as error:
            raise BadOffer(f"the offer cannot be used: {error}") from error
        self.unpublish()
        self._whip, self.session_id = whip, secrets.token_urlsafe(8)
        whip.on_arrival = lambda packet, clock_hz: self.published.add(packet)
        self.link.watch(whip)
        return whip.answer.decode()

    def unpublish(self) -> None:
        if self._whip is not None:
            self._whip.close()
            self.link.watch(None)
        self._whip = self.session_id = None
        self._stop_flowing()

    def follow(self, stream: VideoStream | None) -> None:
        """Name the SIP stream that video comes by, or None when there no longer is one."""
        if stream is None and self._stream is not None and self._whip is None:
            self._stop_flowing()
        self._stream = stream

    def receive_from_sip(self, frame: Frame) -> None:
        """A device that publishes by WHIP is watched there; two sources would garble each other."""
        if self._whip is None:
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
        if (stream := self._whip or self._stream) is not None and self._permitted:
            stream.request_keyframe()

    def close(self) -> None:
        self.is_closed = True
        self.permit(False)
        self.unpublish()
        self.link.close()
        self.on_frame, self.outlet = lambda frame: None, None

    def _receive_published(self, frame: Frame) -> None:
        self._receive(media.Video(*frame))
        if self._vanishing is not None:
            self._vanishing.cancel()
        if self._permitted:
            self._vanishing = asyncio.get_running_loop().call_later(_GONE_S, self._stop_flowing)

    def _receive(self, frame: media.Video) -> None:
        codec = frame.codec
        self.counts = self.counts or VideoCounts(codec=codec, frames=0, keyframes=0)
        self.counts.codec = codec
        self.counts.frames += 1
        self.counts.keyframes += frame.keyframe
        if not self._permitted:
            self._has_gap = self._whip is not None
            return
        if self._has_gap and not frame.keyframe:  # It builds on frames that went no further.
            self.ask_for_keyframe()
            return
        self._has_gap = False
        if self.outlet is not None:
            self.outlet(frame)
        self.on_frame(frame)

    def _stop_flowing(self) -> None:
        if self._vanishing is not None:
            self._vanishing.cancel()
            self._vanishing = None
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
        ports: tuple[int, int] = DEFAULT_PORTS,
    ) -> None:
        """`keep` gets all that is sent to the consoles, for the recording."""
        super().__init__(tasks, local_host, public_host, ports)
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
