"""The probe's end of one call. It sends a tone, and keeps whatever comes for checks to wait on."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from aiosipua import SipRequest

from caller_agent.hardware import sound
from caller_agent.hardware.simulated import SimulatedVoice
from firstminute.probe.checks import Failed, Subject, require
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import sdp_of, text_of
from sip_stack.signalling.invite_usage import Ending
from sip_stack.signalling.session import IncomingSession, OutgoingSession
from sip_stack.signalling.transaction import ServerTransaction
from sip_stack.signalling.transport import Flow
from sip_stack.streams.codecs import Resampler
from sip_stack.streams.formats import AUDIO
from sip_stack.streams.media import MediaSession, Sinks
from sip_stack.streams.rtp import DEFAULT_PORTS

TONE_HZ = 700
ENOUGH_PACKETS = 3  # All that RFC 6881 §15 lets us expect of a test service.
OPTIONAL_WAIT_S = 1.5  # For what a peer need not send, but which tells us more if it does.
GOODBYE_S = 2.0
MAX_KEPT = 1000

_T = TypeVar("_T")


class Leg:
    session: IncomingSession | OutgoingSession

    def __init__(self, subject: Subject, flow: Flow, codecs: Sequence[str]) -> None:
        #: The MESSAGEs and INFOs that have come.
        self.requests: list[SipRequest] = []
        self.answer = b""
        self.typed = ""
        self.problems: list[str] = []
        self.ending: str | None = None
        self._subject = subject
        self._heard, self._resampler = b"", Resampler(sound.RATE_HZ)
        self._changed = asyncio.Event()
        self._speaking: asyncio.Task[None] | None = None
        host = subject.endpoint.transport.local_host(flow)
        sinks = Sinks(self._hear, lambda frame: None, self._read, problem=self.problems.append)
        self.media = MediaSession((host, host, flow.host), DEFAULT_PORTS, codecs, sinks)

    def use(self, session: IncomingSession | OutgoingSession) -> None:
        self.session, session.make_offer = session, self.media.offer
        session.handlers["INFO"] = self.on_message

    async def until(self, awaited: str, attempt: Callable[[], _T | None]) -> _T:
        """The first true result. Looks again after each message, and each packet of our tone."""
        self._subject.awaiting = awaited
        while not (found := attempt()):
            if self.ending is not None:
                raise Failed(f"no {awaited}: " * self.session.confirmed + self.ending)
            self._changed.clear()
            await self._changed.wait()
        return found

    async def perhaps(self, attempt: Callable[[], _T | None]) -> _T | None:
        with contextlib.suppress(TimeoutError, Failed):
            return await asyncio.wait_for(self.until("", attempt), OPTIONAL_WAIT_S)
        return None

    async def ask(self, method: str, content_type: str = "", body: bytes = b"") -> None:
        """Send a request in the dialog, which must be accepted."""
        headers = [("Content-Type", content_type)] if body else [self.session.contact]
        self._subject.awaiting = f"response to {method}"
        response = await asyncio.shield(self.session.request(method, headers, body).final)
        named = f"{method} ({content_type})" if body else method
        require(response.status_code < 300, f"{named} got {sip.explain(response)}")

    async def hear(self) -> str:
        """Wait for sound, and name its codec."""
        audio = self.media.audio
        require(AUDIO in self.media.active, "the two ends agreed on no audio")
        before = audio.packets_received
        await self.until("RTP", lambda: audio.packets_received >= before + ENOUGH_PACKETS)
        await self.until("sound that can be decoded", lambda: self._heard)
        return audio.codec.name if audio.codec else ""

    def hears_its_tone(self) -> bool:
        samples = np.frombuffer(self._heard, "<i2")
        if len(samples) < sound.RATE_HZ / 10:
            return False
        pitch_hz = np.abs(np.fft.rfft(samples)).argmax() * sound.RATE_HZ / len(samples)
        return bool(abs(pitch_hz - TONE_HZ) < 15)

    def told(self, part: str) -> str | None:
        """The first line of text from the peer that has `part` in it."""
        texts = [text_of(message) or "" for message in self.requests]
        final = self.session.invite.final if isinstance(self.session, OutgoingSession) else None
        if final is not None and final.done():
            texts.append(text_of(final.result()) or "")
        return next((line for text in texts for line in text.splitlines() if part in line), None)

    async def hang_up(self) -> None:
        """Hang up, which must be accepted."""
        self.session.hang_up()
        if self.session.bye is not None:
            self._subject.awaiting = "response to BYE"
            response = await asyncio.shield(self.session.bye.final)
            require(response.status_code < 300, f"BYE got {sip.explain(response)}")

    async def close(self) -> None:
        self.session.hang_up()
        last = self.session.bye or self.session.invite
        if not isinstance(last, ServerTransaction):
            await asyncio.wait([last.final], timeout=GOODBYE_S)
            if last.pending:  # Or it would go on repeating itself into the next check.
                last.terminate()

    # What the SIP session tells us.

    def on_reinvite(self, transaction: ServerTransaction) -> bytes:
        return self.media.renegotiate(sdp_of(transaction.request))

    def on_answer(self, answer: bytes) -> None:
        self.answer = answer
        self.media.take_answer(answer)

    def on_confirmed(self) -> None:
        self.media.start()
        self._speaking = asyncio.create_task(self._speak())
        self._changed.set()

    def on_message(self, transaction: ServerTransaction) -> None:
        transaction.respond(200)
        self.requests = [*self.requests[1 - MAX_KEPT :], transaction.request]
        self._changed.set()

    def on_ended(self, ending: Ending, detail: str) -> None:
        self.ending = f"INVITE got {detail}" if ending is Ending.REFUSED else "the call was ended"
        if self._speaking is not None:
            self._speaking.cancel()
        self.media.close()
        self._changed.set()

    def _hear(self, pcm: bytes, rate_hz: int) -> None:
        self._heard = (self._heard + self._resampler.convert(pcm, rate_hz))[-sound.RATE_HZ // 2 :]

    def _read(self, characters: str) -> None:
        self.typed = (self.typed + characters)[-MAX_KEPT:]

    async def _speak(self) -> None:
        voice, loop = SimulatedVoice(TONE_HZ), asyncio.get_running_loop()
        due_s = loop.time()
        while True:
            self.media.audio.send(voice.read(), sound.RATE_HZ)
            self._changed.set()
            due_s += sound.FRAME_S
            await asyncio.sleep(due_s - loop.time())
