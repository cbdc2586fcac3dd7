"""The call-taker's desk: lays out the panels, and keeps them in step with the server."""

import functools

from PyQt6.QtCore import QTimer
from PyQt6.QtGui import QImage, QKeySequence, QShortcut
from PyQt6.QtWidgets import QApplication, QGridLayout, QHBoxLayout, QVBoxLayout, QWidget

from control_protocol import api
from control_protocol.api import Call, State
from control_protocol.controls import CONTROLS, Value
from control_protocol.messages import Outcome
from control_protocol.quality import Quality
from dispatcher_gui import theme
from dispatcher_gui.chat import ChatPanel
from dispatcher_gui.controls import ControlsPanel
from dispatcher_gui.details import DetailsPanel
from dispatcher_gui.header import Header
from dispatcher_gui.ladder import Ladder
from dispatcher_gui.link import RECENT_CALLS, Link
from dispatcher_gui.media import Use
from dispatcher_gui.pressure_setup import PressureSetup
from dispatcher_gui.prompt import Prompt
from dispatcher_gui.queue import QueuePanel, is_waiting
from dispatcher_gui.stage import PicturesPanel, VideoPanel
from dispatcher_gui.theme import Label
from dispatcher_gui.vitals import VitalsRow

TICK_MS = 80
NOTICE_MS = 8000
FOLLOW_UPS = (
    "Dialled by accident",
    "The caller rang again",
    "Help was sent",
    "Could not be reached",
)


def _progress(call: Call) -> tuple[bool, bool]:
    return call.state is State.ENDED, call.dealt_with_by is not None


class Desk(QWidget):
    def __init__(self, link: Link) -> None:
        super().__init__()
        self.user = ""
        self.calls: dict[str, Call] = {}
        self.selected: str | None = None
        self._line: str | None = None  # The call that the headset is on.
        self._link = link
        self._clock = theme.ServerClock()
        self.connection, self.notice, self._time = Label(), Label(shrinks=True), Label()
        self.queue, self.header = QueuePanel(self._clock), Header(self._clock)
        self.video, self.pictures = VideoPanel(), PicturesPanel()
        self.vitals, self.controls = VitalsRow(self._clock), ControlsPanel()
        self.pulse, self.pressure_setup = self.vitals.tiles["pulse"], PressureSetup(self)
        self.chat, self.details, self.ladder = ChatPanel(), DetailsPanel(), Ladder(self)
        self.timeline = self.details.timeline
        self._quality: Quality | None = None
        self._notice_timer, self._ticker = QTimer(self), QTimer(self)
        self._lay_out()
        self._connect()
        self._refresh()

    @property
    def call(self) -> Call | None:
        return self.calls.get(self.selected or "")

    def _lay_out(self) -> None:
        bar = QHBoxLayout()
        bar.setContentsMargins(6, 0, 6, 0)
        bar.setSpacing(20)
        bar.addWidget(Label("firstminute", "large"))
        bar.addWidget(self.notice, 1)
        headset = self._link.headset
        for part, name in ((headset.microphone, "microphone"), (headset.speaker, "speaker")):
            if part is None:
                missing = Label()
                missing.say(f"No {name}", "caution")
                bar.addWidget(missing)
        bar.addWidget(self.connection)
        bar.addWidget(self._time)
        stage = QHBoxLayout()
        stage.addWidget(self.video, 1)
        stage.addWidget(self.pictures, 1)
        centre = QVBoxLayout()
        centre.addWidget(self.header)
        centre.addLayout(stage, 1)
        left = QVBoxLayout()
        for column in (self.queue, self.chat):
            column.setFixedWidth(250)
            left.addWidget(column, 1)
        main = QGridLayout()
        main.addLayout(left, 0, 0)
        main.addLayout(centre, 0, 1)
        main.addWidget(self.vitals, 1, 0, 1, 2)
        main.setRowStretch(0, 1)
        side = QVBoxLayout()
        for panel, stretch in ((self.controls, 0), (self.details, 1)):
            panel.setFixedWidth(340)
            side.addWidget(panel, stretch)
        body = QHBoxLayout()
        body.addLayout(main, 1)
        body.addLayout(side)
        layout = QVBoxLayout(self)
        layout.setSpacing(8)
        layout.addLayout(bar)
        layout.addLayout(body, 1)

    def _connect(self) -> None:
        link = self._link
        link.synced.connect(self._synced)
        link.disconnected.connect(self._disconnected)
        link.call_changed.connect(self._call_changed)
        link.events_arrived.connect(self._events_arrived)
        link.vitals_arrived.connect(self._vitals_arrived)
        link.picture_arrived.connect(self._picture_arrived)
        link.video_changed.connect(self._video_changed)
        link.control_finished.connect(self._control_finished)
        link.problem.connect(self._tell)
        self.queue.picked.connect(self.select)
        self.header.answer.clicked.connect(lambda: link.answer(self.selected or ""))
        self.header.hang_up.clicked.connect(lambda: link.hang_up(self.selected or ""))
        self.header.call_back.clicked.connect(lambda: link.call_back(self.selected or ""))
        self.header.transfer.clicked.connect(self._ask_where_to)
        self.header.dismiss.clicked.connect(self._ask_how_dealt_with)
        self.chat.typed.connect(lambda draft: link.type(self.selected or "", draft))
        self.chat.written.connect(lambda text: link.write(self.selected or "", text))
        self.details.sip.clicked.connect(lambda: link.load_ladder(self.selected or ""))
        self.ladder.reload.clicked.connect(lambda: link.load_ladder(self.ladder.call_id))
        link.ladder_arrived.connect(self.ladder.show_messages)
        link.quality_arrived.connect(self._quality_arrived)
        link.typing_arrived.connect(self._typing_arrived)
        self.pictures.wanted.connect(
            lambda picture: link.load_picture(self.selected or "", picture)
        )
        self.controls.asked.connect(self._send_control)
        self.vitals.asked.connect(self._send_control)
        self.vitals.pressure.set_up.clicked.connect(self.pressure_setup.show)
        self.pressure_setup.entered.connect(link.enter)
        self.pressure_setup.paired.connect(link.pair)
        self.pressure_setup.experimental.toggled.connect(self.vitals.pressure.show_experimental)
        QShortcut(QKeySequence("F2"), self, self._answer_next)
        self._notice_timer.setSingleShot(True)
        self._notice_timer.timeout.connect(self.notice.clear)
        self._ticker.timeout.connect(self._tick)
        self._ticker.start(TICK_MS)

    def select(self, call_id: str | None) -> None:
        if call_id != self.selected:
            self.selected, self._quality = call_id, None
            self.video.show_frame(None)
            for panel in (self.pictures, self.vitals, self.timeline, self.chat):
                panel.clear()
            if call_id is not None:
                self._link.load_history(call_id)
        self._refresh()

    def _answer_next(self) -> None:
        if not self._is_busy():
            if (self.call is None or self.call.state is not State.RINGING) and self._waiting():
                self.select(self._waiting()[0].id)
            if self.header.answer.isVisible():
                self.header.answer.click()

    def _waiting(self) -> list[Call]:
        return sorted(filter(is_waiting, self.calls.values()), key=lambda call: call.started_at)

    def _ask_where_to(self) -> None:
        if call := self.call:
            question = f"Transfer {theme.one_line(call.caller.label)[:30]} to a name or a SIP URI:"
            transfer = functools.partial(self._link.transfer, call.id)
            Prompt(self, question, "Transfer", self._link.transfer_targets, transfer)

    def _ask_how_dealt_with(self) -> None:
        if call := self.call:
            question = f"What was done about {theme.one_line(call.caller.label)[:30]}?"
            dismiss = functools.partial(self._link.dismiss, call.id)
            Prompt(self, question, "Take out of the queue", ("", *FOLLOW_UPS), dismiss)

    def _synced(self, sync: api.Sync) -> None:
        self._clock.set(sync.now)
        self.connection.say(f"● Connected as {self.user}", "good")
        if sync.resumed:
            return
        self.calls = {call.id: call for call in sync.calls}
        live = [call for call in sync.calls if call.state is not State.ENDED]
        mine = [call for call in live if call.answered_by == self.user]
        again = self.call or next(iter(mine or self._waiting() or live), None)
        self.select(None)
        self.select(again.id if again else None)

    def _disconnected(self, cause: str) -> None:
        self.connection.say(f"▲ Reconnecting: {cause}", "bad")
        self._quality = None
        self._show_quality()

    def _call_changed(self, call: Call) -> None:
        before = self.calls.get(call.id)
        if before is not None and _progress(call) < _progress(before):
            return  # The feed and the list of recent calls overlap, and either may be behind.
        self.calls[call.id] = call
        ended = [c for c in self.calls.values() if c.state is State.ENDED and c is not self.call]
        settled = (c for c in ended if not c.needs_attention)
        for old in sorted(settled, key=lambda c: c.started_at)[:-RECENT_CALLS]:
            del self.calls[old.id]
        live = call.state is not State.ENDED
        idle = self._line is None and (self.call is None or self.call.state is State.ENDED)
        became_mine = call.answered_by == self.user and (before is None or not before.answered_by)
        became_mine &= call.second_phone_of is None  # The patient's call stays in view.
        if before is None and live:
            QApplication.alert(self)
        self.select(call.id if live and (became_mine or (idle and not before)) else self.selected)

    def _refresh(self) -> None:
        call = self.call
        live = {c.id: c for c in self.calls.values() if c.state in (State.ACTIVE, State.HELD)}
        mine = [c.id for c in live.values() if c.answered_by == self.user]
        self._line = next((c for c in (self.selected, self._line, *mine) if c in mine), None)
        self.queue.show_calls(self.calls.values(), self.selected)
        earlier = self.calls.get(call.callback_of or "") if call else None
        self.header.show_call(call, self._is_busy(), earlier)
        for panel in (self.video, self.vitals, self.controls, self.details):
            panel.show_call(call)
        self.chat.show_call(call, self.user)
        self.pressure_setup.show_call(call, self.calls.values(), self.user)
        self._show_quality()
        # Looking at another call never takes the headset off one's own.
        heard = self._line or self.selected
        self._link.use_media(
            {
                shown: Use(shown == self.selected, shown == heard, shown == self._line)
                for shown in (self.selected, self._line)
                if shown is not None and shown in live
            }
        )

    def _is_busy(self) -> bool:
        """On a call, or calling someone back."""
        calls = self.calls.values()
        return any(c.answered_by == self.user and c.state is not State.ENDED for c in calls)

    def _quality_arrived(self, update: api.QualityUpdate) -> None:
        if update.call_id == self.selected:
            self._quality = update.quality
            self._show_quality()

    def _show_quality(self) -> None:
        call = self.call
        quality = call.quality if call and call.state is State.ENDED else self._quality
        self.header.show_quality(quality)
        self.details.quality.show_quality(quality)

    def _typing_arrived(self, update: api.TypingUpdate) -> None:
        if update.call_id == self.selected:
            self.chat.show_typing(update.line, update.text)

    def _events_arrived(self, call_id: str, events: list[api.Event]) -> None:
        if call_id != self.selected:
            return
        self.chat.add(events)
        for event in events:
            self.timeline.add(event)
            if event.kind == "image":
                self.pictures.expect(api.Picture.model_validate(event.data))

    def _vitals_arrived(self, call_id: str, vitals: list[api.Vital]) -> None:
        if call_id == self.selected:
            self.vitals.add(vitals)

    def _picture_arrived(self, call_id: str, picture: api.Picture, image: QImage) -> None:
        if call_id == self.selected:
            self.pictures.show_picture(picture, image)

    def _video_changed(self) -> None:
        video, call = self._link.take_video(), self.call
        if video and call and video[0] == call.id and call.state is not State.ENDED:
            self.video.show_frame(video[1])

    def _send_control(self, name: str, value: Value) -> None:
        self._link.control(self.selected or "", name, value)

    def _control_finished(self, call_id: str, name: str, outcome: Outcome) -> None:
        if call_id == self.selected:
            self.controls.finished(name)
        if outcome.status != "applied":
            self._tell(f"{CONTROLS[name].label} {outcome.status}: {outcome.reason}")

    def _tell(self, text: str) -> None:
        self.notice.say(theme.one_line(text[:1].upper() + text[1:]), "caution")
        self._notice_timer.start(NOTICE_MS)

    def _tick(self) -> None:
        self._time.setText(theme.time_of_day(self._clock.now()))
        self.header.tick(self._link.level(self.selected or ""))
        for panel in (self.queue, self.video, self.vitals):
            panel.tick()
