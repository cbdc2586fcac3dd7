"""A session's media: keeps its streams in step with what offer and answer have settled."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sip_stack.streams.formats import AUDIO, TEXT, VIDEO
from sip_stack.streams.frames import Frame
from sip_stack.streams.keying import Protection
from sip_stack.streams.latch import Address
from sip_stack.streams.rtp import AudioStream
from sip_stack.streams.sdp import Negotiator, SdpError
from sip_stack.streams.stream import Stream
from sip_stack.streams.text import TextStream
from sip_stack.streams.video import VideoStream


@dataclass(frozen=True)
class Sinks:
    """Where what arrives goes. Video and text are declined unless they have somewhere to go."""

    audio: Callable[[bytes, int], None] = lambda pcm, rate_hz: None
    video: Callable[[Frame], None] | None = None
    text: Callable[[str], None] | None = None
    digit: Callable[[str], None] = lambda digit: None
    #: Told after each offer and answer.
    change: Callable[[], None] = lambda: None
    problem: Callable[[str], None] = lambda text: None
    #: Told when a keyframe must be asked for by SIP INFO.
    keyframe_overdue: Callable[[], None] = lambda: None
    #: Told when the peer's sound has moved, and where to.
    moved: Callable[[Address], None] = lambda source: None


class MediaSession:
    def __init__(
        self,
        hosts: tuple[str, str, str],
        ports: tuple[int, int],
        codecs: Sequence[str],
        sinks: Sinks,
    ) -> None:
        """`hosts` are our local address, our public one, and the peer's. Raises OSError."""
        local, public, peer = hosts
        self._where, self._sinks = (local, ports, peer), sinks
        self._started = self._closed = False
        self.audio = AudioStream(*self._where, sinks.audio)
        self.audio.on_digit = sinks.digit
        self.audio.on_failure = lambda cause: sinks.problem(f"No sound: {cause}")
        self.audio.on_warning = lambda text: sinks.problem(f"Sound {text}")
        self.audio.on_moved = self._follow_voice
        self.video: VideoStream | None = None
        self.text: TextStream | None = None
        self.negotiator = Negotiator(public, self.audio.port, codecs, self._port_for)

    @property
    def streams(self) -> dict[str, Stream]:
        opened = {AUDIO: self.audio, VIDEO: self.video, TEXT: self.text}
        return {kind: stream for kind, stream in opened.items() if stream is not None}

    @property
    def active(self) -> list[str]:
        """The kinds of media that can flow in at least one direction."""
        agreed, wished = self.negotiator.agreements, self.negotiator.directions
        return [kind for kind in agreed if "inactive" not in (agreed[kind].direction, wished[kind])]

    @property
    def heard_at_s(self) -> float | None:
        return max(filter(None, (s.heard_at_s for s in self.streams.values())), default=None)

    def set_direction(self, kind: str, direction: str) -> None:
        """The most that we will do with `kind`. The peer learns of it from our next SDP."""
        self.negotiator.directions[kind] = direction
        self._sinks.change()

    def offer(self, adding: Sequence[str] = ()) -> bytes:
        return self.negotiator.offer(adding)

    def open(self, offer: bytes | None) -> tuple[bytes, bool]:
        """The SDP for a first 200, and whether it is an offer. No offer is bad enough to refuse."""
        if offer is not None:
            try:
                answer, audio = self.negotiator.answer(offer, audio_required=False)
            except SdpError as error:
                self._sinks.problem(f"Made our own media offer, because {error}")
            else:
                if audio is None:
                    self._sinks.problem(f"No sound: {self.negotiator.nothing_in_common()}")
                self._apply()
                return answer, False
        self._listen()
        return self.offer(), True

    def renegotiate(self, offer: bytes | None) -> bytes:
        """The reply to a re-INVITE or UPDATE. Raises SdpError, having changed nothing."""
        sdp, _ = self.negotiator.renegotiate(offer)
        if offer is not None:
            self._apply()
        return sdp

    def take_answer(self, answer: bytes) -> None:
        try:
            self.negotiator.read_answer(answer)
        except SdpError as error:
            self._sinks.problem(f"No sound: {error}")
        self._apply()
        self._listen()

    def expect(self, host: str) -> None:
        """The peer's signalling now comes from `host`, so its media may too."""
        self._where = (*self._where[:2], host)
        for stream in self.streams.values():
            stream.expect(host)

    def start(self) -> None:
        self._started = True
        for stream in self.streams.values():
            stream.start()

    def close(self) -> None:
        self._closed = True
        for stream in self.streams.values():
            stream.close()

    def _follow_voice(self, source: Address) -> None:
        """Text and video may be idle, and so unable to show for themselves that they have moved."""
        for stream in filter(None, (self.video, self.text)):
            stream.expect(source[0])
        self._sinks.moved(source)

    def _listen(self) -> None:
        """The peer may talk though its answer to our offer is lost or unreadable."""
        in_the_clear = self.negotiator.protection is Protection.NONE
        if self.audio.agreement is None and in_the_clear and not self._closed:
            self.audio.listen()

    def _port_for(self, kind: str) -> int | None:
        if kind not in self.streams and not self._closed:
            with contextlib.suppress(OSError):  # With no port to spare, the call goes on without.
                self._open(kind)
        return self.streams[kind].port if kind in self.streams else None

    def _open(self, kind: str) -> None:
        stream: Stream
        if kind == VIDEO and self._sinks.video is not None:
            stream = self.video = VideoStream(*self._where, self._sinks.video)
            self.video.on_unanswered = self._sinks.keyframe_overdue
        elif kind == TEXT and self._sinks.text is not None:
            stream = self.text = TextStream(*self._where, self._sinks.text)
        else:
            return
        stream.cname = self.audio.cname
        stream.on_failure = lambda cause: self._sinks.problem(f"No {kind}: {cause}")
        stream.on_warning = lambda text: self._sinks.problem(f"{kind.capitalize()} {text}")

    def _apply(self) -> None:
        if self._closed:
            return
        for kind, stream in self.streams.items():
            if agreement := self.negotiator.agreements.get(kind):
                stream.configure(agreement)
                if self._started:
                    stream.start()
            else:
                stream.agreement = None
        self._sinks.change()
