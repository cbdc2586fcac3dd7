"""A live call's record. Whatever is added goes to memory, to the database and to the feed."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import Any

from control_protocol import api, chain, ranges
from control_protocol.messages import Measured, previewed_by
from control_protocol.patient import in_words
from sip_control.records.cpr_artefacts import unless_cpr_explains
from sip_control.records.feed import Feed
from sip_control.runtime.clock import now
from sip_control.store import archive
from sip_control.store.rows import Row, Rows
from sip_control.store.writer import NOTHING, Writer
from sip_stack.signalling.trace import Passage

MAX_WARNINGS = 200
PAST_S, SPOT_S = 5, 600  # How old a reading may be, and still be news.
MAX_TRACED = 200  # Of MESSAGEs and their like, and as many again of all other SIP messages.

_CHATTER = ("MESSAGE", "INFO", "OPTIONS")


class Record:
    def __init__(
        self,
        call: api.Call,
        feed: Feed,
        writer: Writer,
        earlier: Sequence[api.Event] = (),
        on_event: Callable[["Record", api.Event], object] = lambda record, event: None,
    ) -> None:
        """`earlier` is the timeline so far, for adding to a call that has ended."""
        self.call = call
        self.events = list(earlier)
        self.sip_messages: list[api.SipMessage] = []
        self.vitals: list[api.Vital] = []
        self.strips: list[api.Strip] = []
        self.pictures: list[api.Picture] = []
        #: The pictures that the database does not hold yet.
        self.unsaved_jpegs: dict[str, bytes] = {}
        self.on_vital: Callable[[api.Vital], None] = lambda vital: None
        #: Blanked wherever a SIP message has them.
        self.secrets: list[str] = []
        self._on_event = on_event
        self._feed = feed
        self._writer = writer
        self._traced: Counter[bool] = Counter()
        self._warnings = 0
        self._vital_states: dict[str, object] = {}
        self._is_uneven: dict[str, bool] = {}
        self._is_being_saved, self._is_stored = False, bool(earlier)
        if not earlier:
            self.change()
            self._writer.submit(NOTHING, lambda: setattr(self, "_is_stored", True))

    @contextlib.contextmanager
    def watched_by(self, on_vital: Callable[[api.Vital], None]) -> Iterator[None]:
        """Meanwhile, pass on each reading once it is in the record."""
        before, self.on_vital = self.on_vital, on_vital
        try:
            yield
        finally:
            self.on_vital = before

    def change(self, **fields: Any) -> None:
        self.call = self.call.model_copy(update=fields)
        if not self._is_being_saved:  # One write then serves a burst of changes.
            self._is_being_saved = True
            self._writer.submit(Rows(self._rows))
        self._feed.publish(api.CallUpdate(call=self.call))

    def log(self, kind: str, text: str, /, **data: Any) -> None:
        event = api.Event(id=len(self.events) + 1, at=now(), kind=kind, text=text, data=data)
        event.hash = chain.link(chain.head(self.call.id, self.events), event)
        self.events.append(event)
        self._writer.submit(archive.add_event(self.call.id, event))
        self._feed.publish(api.EventUpdate(call_id=self.call.id, event=event))
        self._on_event(self, event)

    def warn(self, text: str) -> None:
        """Note a problem, unless it is already the last thing noted."""
        if not self.events or self.events[-1].text != text:
            self._warnings += 1
            if self._warnings < MAX_WARNINGS:
                self.log("warning", text)
            elif self._warnings == MAX_WARNINGS:
                self.log("warning", f"That is {MAX_WARNINGS} warnings; no more are kept")

    def announce(self, update: api.QualityUpdate | api.TypingUpdate) -> None:
        """Tell consoles of something that is not kept."""
        self._feed.publish(update)

    def add_sip_message(self, passage: Passage) -> None:
        is_chatter = passage.method in _CHATTER
        self._traced[is_chatter] += 1
        if self._traced[is_chatter] <= MAX_TRACED:
            text = passage.text
            for secret in self.secrets:
                text = text.replace(secret, "(hidden)")
            message = api.SipMessage(
                id=len(self.sip_messages) + 1,
                at=now(),
                sent=passage.sent,
                peer=passage.peer,
                summary=passage.summary,
                text=text,
            )
            self.sip_messages.append(message)
            self._writer.submit(archive.add_sip_message(self.call.id, message))

    def add_strip(self, strip: api.Strip) -> None:
        self.strips.append(strip)
        self._writer.submit(archive.add_strip(self.call.id, strip))

    def add_vital(self, reading: Measured, taken_at: datetime | None = None) -> None:
        """One that was taken a while ago is kept, but is not news."""
        vital = api.Vital(at=taken_at or now(), **reading.model_dump(exclude={"type"}))
        vital = unless_cpr_explains(vital, self.call)
        self.vitals.append(vital)
        self._writer.submit(archive.add_vital(self.call.id, len(self.vitals), vital))
        self._feed.publish(api.VitalUpdate(call_id=self.call.id, vital=vital))
        is_past = (now() - vital.at).total_seconds() > (SPOT_S if ranges.is_spot(vital) else PAST_S)
        if is_past or not ranges.is_shown(vital):  # The timeline is on the console too.
            return
        # A pause in breathing is news though there is no number; its length is not.
        is_news = vital.value is not None or ranges.danger(vital) or ranges.are_eyes_closed(vital)
        if vital.value is None or ranges.is_uneven(vital):  # Once is enough for a run of numbers.
            self._is_uneven[vital.sign] = vital.value is not None
        marks = (
            "calibrated",
            "paradoxical",
            "pattern" if vital.value is None else "",
            "eyes",
            "drowsy",
        )
        how = (vital.method, self._is_uneven.get(vital.sign, False))
        state = (*how, *(vital.details.get(mark) for mark in marks)) if is_news else None
        if state != self._vital_states.get(vital.sign) or ranges.is_spot(vital):
            self._vital_states[vital.sign] = state
            said = f"{ranges.label(vital.sign)} {in_words(vital)}"
            self.log(
                "vital", "Eyes closed" if ranges.are_eyes_closed(vital) else said, sign=vital.sign
            )
        self.on_vital(vital)

    def add_picture(self, picture: api.Picture, jpeg: bytes, on_saved: Callable[[], None]) -> None:
        def saved() -> None:
            del self.unsaved_jpegs[picture.name]
            on_saved()

        self.pictures.append(picture)
        self.unsaved_jpegs[picture.name] = jpeg
        self._submit(archive.add_picture(self.call.id, picture, jpeg), saved)
        size = f"{picture.width}×{picture.height}"
        what = "Preview" if previewed_by(picture.name) else "Picture"
        self.log("image", f"{what} received ({size})", **picture.model_dump(mode="json"))

    def when_saved(self, callback: Callable[[], object]) -> None:
        """Call back once the database holds everything added so far."""
        self._submit(NOTHING, callback)

    async def settle(self) -> None:
        """Before acknowledging what has been added; see `Writer.settle`."""
        await self._writer.settle()

    def _rows(self) -> list[Row]:
        """On the writer's thread. The flag goes first, so that no later change is missed."""
        self._is_being_saved = False
        return archive.rows_of(self.call, is_new=not self._is_stored)

    def _submit(self, write: archive.Write, callback: Callable[[], object]) -> None:
        loop = asyncio.get_running_loop()
        self._writer.submit(write, lambda: loop.call_soon_threadsafe(callback))
