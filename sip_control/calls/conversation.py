"""Text and key presses, for a caller who cannot speak: real-time text if the call has it."""

import asyncio
from collections.abc import Callable

from control_protocol import api
from control_protocol.messages import Outcome
from sip_control.records.record import Record
from sip_control.runtime.allowance import Allowance
from sip_stack.signalling import message as sip
from sip_stack.signalling.body import TEXT
from sip_stack.signalling.invite_usage import Session
from sip_stack.streams.text import NEW_LINE, Line, TextStream, keystrokes

PAUSE_S = 2.0  # An unfinished line goes in the record after this, in case it stays unfinished.
SHOW_EVERY_S = 0.05
ENTRIES_PER_S, BURST = 10, 100  # Of lines and key presses that come by RTP.

_UTF8_TEXT = f"{TEXT};charset=UTF-8"
_ONLY_OUTSIDE_CALLS = (403, 405, 415, 481, 501)  # Some softphones take no text in a dialog.


def note_text(record: Record, text: str, **more: int) -> None:
    record.log("chat", f"Caller wrote: {text}", text=text, **more)


def note_key(record: Record, key: str) -> None:
    record.log("dtmf", f"Caller pressed {key}", digit=key)


async def send_message(session: Session, text: str) -> Outcome:
    response = await session.insist(lambda: session.message(_UTF8_TEXT, text.encode()))
    if response.status_code in _ONLY_OUTSIDE_CALLS:
        response = await session.message_outside(_UTF8_TEXT, text.encode()).final
    if response.status_code >= 300:
        return Outcome(status="failed", reason=sip.explain(response))
    return Outcome(status="applied", value="message")


class Conversation:
    def __init__(self, record: Record) -> None:
        self.stream: TextStream | None = None
        #: Each shows a line on a caller page, and says whether that page is connected.
        self.pages: list[Callable[[str], bool]] = []
        self._record = record
        self._loop = asyncio.get_running_loop()
        self._allowance = Allowance(ENTRIES_PER_S, BURST)
        self._theirs, self._line_number, self._noted = Line(), 1, ""
        self._ours, self._typist = "", ""
        self._showing: asyncio.TimerHandle | None = None
        self._pause: asyncio.TimerHandle | None = None

    @property
    def is_in_use(self) -> bool:
        """Whether the caller may be one who cannot hear, and writes on the calling phone."""
        chat = (event.data for event in self._record.events if event.kind == "chat")
        return self.stream is not None or any(not {"by", "phone"} & line.keys() for line in chat)

    def receive_key(self, key: str) -> None:
        if self._within_rate():
            note_key(self._record, key)

    def receive_typing(self, characters: str) -> None:
        for line in self._theirs.type(characters):
            self._note(line)
            self._line_number, self._noted = self._line_number + 1, ""
        self._showing = self._showing or self._loop.call_later(SHOW_EVERY_S, self._show)
        if self._pause is not None:
            self._pause.cancel()
        self._pause = self._loop.call_later(PAUSE_S, lambda: self._note(self._theirs.text))

    def type(self, text: str, by: str) -> bool:
        """Make the line that the caller sees read `text`. False without real-time text."""
        if self.stream is None:
            return False
        self.stream.send(keystrokes(self._ours, text))
        self._ours, self._typist = text, by
        return True

    async def say(self, session: Session, text: str, by: str, to_page: bool = False) -> Outcome:
        """Every page gets it. With `to_page`, the calling phone does only if it uses text too."""
        on_a_page = sum(show(text) for show in self.pages) > 0
        outcome = Outcome(status="applied", value="rtt" if self.type(text, by) else "page")
        if self.stream is not None:
            self.stream.send(NEW_LINE)
            self._ours = ""
        elif not (to_page and on_a_page) or self.is_in_use:
            by_sip = await send_message(session, text)
            outcome = outcome if on_a_page and by_sip.reason else by_sip
        self._note_ours(text, by, outcome.reason)
        return outcome

    async def advise(self, session: Session, advice: str) -> None:
        """Never in the middle of a line that the call-taker is typing."""
        if not self._ours:
            await self.say(session, advice[0].upper() + advice[1:], "The server")

    def close(self) -> None:
        for timer in filter(None, (self._showing, self._pause)):
            timer.cancel()
        self._note(self._theirs.text)
        if self._ours:  # The caller saw it, finished or not.
            self._note_ours(self._ours, self._typist, None)
        self.stream = None

    def _show(self) -> None:
        self._showing, call_id = None, self._record.call.id
        update = api.TypingUpdate(call_id=call_id, line=self._line_number, text=self._theirs.text)
        self._record.announce(update)

    def _note(self, line: str) -> None:
        """A line that grows after a pause is noted again, under the same number."""
        if line.strip() and line != self._noted and self._within_rate():
            self._noted = line
            note_text(self._record, line, line=self._line_number)

    def _note_ours(self, text: str, by: str, failure: str | None) -> None:
        told = f"{by} wrote: {text}" + (f" (not delivered: {failure})" if failure else "")
        self._record.log("chat", told, text=text, by=by, failure=failure)

    def _within_rate(self) -> bool:
        if not (allowed := self._allowance.spend()):
            self._record.warn(f"A caller may send {ENTRIES_PER_S} lines or keys a second")
        return allowed
