"""A call's audio: negotiating it with the caller, and passing it to and from consoles."""

from collections.abc import Callable

from control_protocol import media
from control_protocol.api import AudioCounts
from sip_control.config import Config
from sip_control.record import Record
from sip_stack.rtp import AudioStream
from sip_stack.sdp import Agreement, Negotiator, SdpError

FLOOR_S = 0.5


class Voice:
    def __init__(
        self,
        record: Record,
        config: Config,
        hosts: tuple[str, str, str],
        on_audio: Callable[[media.Audio], None],
    ) -> None:
        """`hosts` are our local address, our public one, and the caller's. Raises OSError."""
        local, public, caller = hosts
        self._record = record
        self.stream = AudioStream(
            local, config.rtp_ports, caller, lambda pcm, rate: on_audio(media.Audio(rate, pcm))
        )
        self._negotiator = Negotiator(public, self.stream.port, config.codecs)
        self._summary = ""
        self._speaker: object = None
        self._spoke_at_s = 0.0

    @property
    def counts(self) -> AudioCounts | None:
        stream = self.stream
        if stream.codec is None:
            return None
        return AudioCounts(
            codec=stream.codec.name, packets=stream.packets_received, lost=stream.packets_lost
        )

    def open(self, offer: bytes | None) -> tuple[bytes, bool]:
        """The SDP for the 200, and whether it is an offer. No offer is bad enough to refuse."""
        if offer is not None:
            try:
                answer, agreement = self._negotiator.answer(offer, audio_required=False)
            except SdpError as error:
                self._record.warn(f"Made our own media offer, because {error}")
            else:
                if agreement is None:
                    self._record.warn(f"No sound: {self._negotiator.nothing_in_common()}")
                else:
                    self._apply(agreement)
                return answer, False
        return self._negotiator.offer(), True

    def renegotiate(self, offer: bytes | None) -> bytes:
        sdp, agreement = self._negotiator.renegotiate(offer)
        if agreement is not None:
            self._apply(agreement)
        return sdp

    def take_answer(self, answer: bytes) -> None:
        try:
            self._apply(self._negotiator.read_answer(answer))
        except SdpError as error:
            self._record.warn(f"No sound: {error}")

    def speak(self, speaker: object, audio: media.Audio, now_s: float) -> None:
        """One console speaks at a time; two would interleave into noise."""
        if speaker is self._speaker or now_s - self._spoke_at_s > FLOOR_S:
            self._speaker, self._spoke_at_s = speaker, now_s
            self.stream.send(audio.pcm, audio.rate_hz)

    def _apply(self, agreement: Agreement) -> None:
        self.stream.configure(agreement)
        codec = next(iter(agreement.codecs.values())).name
        summary = f"Audio in {codec}" + (
            "" if agreement.sending else "; the caller is not listening"
        )
        if summary != self._summary:
            self._summary = summary
            self._record.log("audio", summary, codec=codec, direction=agreement.direction)
