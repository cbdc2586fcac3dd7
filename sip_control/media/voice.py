"""A call's SIP media: settling it with the caller, and passing its sound to and from consoles."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from control_protocol import media, tones
from control_protocol.api import AudioCounts
from sip_control.config import Config
from sip_control.media.cpr_beat import Beat
from sip_control.records.record import Record
from sip_stack.streams.formats import AUDIO
from sip_stack.streams.latch import Address, in_words
from sip_stack.streams.media import MediaSession, Sinks
from sip_stack.streams.srtp import Keys

FLOOR_S = 0.5

_MAX_MOVES_NOTED = 20


class Voice:
    def __init__(
        self,
        record: Record,
        config: Config,
        hosts: tuple[str, str, str],
        on_audio: Callable[[media.Audio], None],
        others: Sinks | None = None,
        on_reply: Callable[[media.Reply], None] = lambda reply: None,
    ) -> None:
        """`hosts` are our local address, our public one, and the caller's. Raises OSError.

        `on_audio` gets the caller's sound, and `on_reply` whatever the caller is sent.
        """
        self.on_reply = on_reply
        self._record = record
        self._announcement: tuple[bytes, asyncio.Task[None]] | None = None
        self._beat: Beat | None = None
        self._others = others or Sinks()
        sinks = replace(
            self._others,
            audio=lambda pcm, rate_hz: on_audio(media.Audio(rate_hz, pcm)),
            change=self._note_change,
            problem=record.warn,
            moved=self._note_move,
        )
        self.session = MediaSession(hosts, config.rtp_ports, config.codecs, sinks)
        self.stream = self.session.audio
        self._summary = ""
        self._moves = 0
        self._declined: list[str] = []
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

    @property
    def held(self) -> bool:
        return self.stream.agreement is not None and self.stream.agreement.held

    def open(self, offer: bytes | None) -> tuple[bytes, bool]:
        return self.session.open(offer)

    def renegotiate(self, offer: bytes | None) -> bytes:
        return self.session.renegotiate(offer)

    def take_answer(self, answer: bytes) -> None:
        self.session.take_answer(answer)

    def speak(self, speaker: object, audio: media.Audio, now_s: float) -> None:
        """One console speaks at a time; two would interleave into noise."""
        if speaker is self._speaker or now_s - self._spoke_at_s > FLOOR_S:
            self._speaker, self._spoke_at_s = speaker, now_s
            (self._send if self._beat is None else self._beat.add_voice)(audio)

    def keep_beat(self, wanted: bool) -> None:
        """Start or stop the beat for CPR, under whatever the call-taker says."""
        if wanted and self._beat is None:
            self._beat = Beat(self._send)
        elif not wanted and self._beat is not None:
            self._beat.stop()
            self._beat = None

    def announce(self, pcm: bytes | None) -> None:
        """Play this again and again, in place of any other; None stops it."""
        if self._announcement is not None and self._announcement[0] is not pcm:
            self._announcement[1].cancel()
            self._announcement = None
        if pcm is not None and self._announcement is None:
            playing = tones.play(pcm, lambda frame: self._send(media.Audio(tones.RATE_HZ, frame)))
            self._announcement = (pcm, asyncio.create_task(playing))

    def close(self) -> None:
        self.announce(None)
        self.keep_beat(False)
        self.session.close()

    def _send(self, audio: media.Audio) -> None:
        self.stream.send(audio.pcm, audio.rate_hz)
        self.on_reply(media.Reply(audio))

    def _note_move(self, source: Address) -> None:
        self._moves += 1
        if self._moves <= _MAX_MOVES_NOTED:
            self._record.log("oddity", f"The caller's sound now comes from {in_words(source)}")

    def _note_change(self) -> None:
        negotiator = self.session.negotiator
        if negotiator.declined != self._declined:
            self._declined = negotiator.declined
            if self._declined:
                self._record.log("oddity", f"Declined {'; '.join(self._declined)}")
        if agreement := negotiator.agreements.get(AUDIO):
            codec, summary = next(iter(agreement.codecs.values())).name, ""
            if agreement.security is not None:
                summary = (
                    f", encrypted ({'SDES' if isinstance(agreement.security, Keys) else 'DTLS'})"
                )
            summary += "" if agreement.sending else "; the caller is not listening"
            if (summary := f"Audio in {codec}{summary}") != self._summary:
                self._summary = summary
                self._record.log("audio", summary, codec=codec, direction=agreement.direction)
        self._others.change()
