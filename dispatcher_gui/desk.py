"""The call-taker's desk: lays out the panels, and keeps them in step with the server."""

import time
from collections.abc import Callable

from PyQt6.QtCore import QTimer
from PyQt6.QtGui import QImage
from PyQt6.QtWidgets import (
    QApplication,
    QGridLayout,
    QHBoxLayout,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from control_protocol import api, tones
from control_protocol.api import Call, State
from control_protocol.controls import CONTROLS, Value
from control_protocol.messages import Outcome
from control_protocol.quality import Quality
from dispatcher_gui.actions import Actions
from dispatcher_gui.connection.link import Link
from dispatcher_gui.connection.media import Use
from dispatcher_gui.connection.shift import Shift
from dispatcher_gui.keys import KeySheet
from dispatcher_gui.panels import guide
from dispatcher_gui.panels.bar import Bar, Faults
from dispatcher_gui.panels.chat import ChatPanel
from dispatcher_gui.panels.controls import ControlsPanel, why_unavailable
from dispatcher_gui.panels.details import DetailsPanel
from dispatcher_gui.panels.header import Header
from dispatcher_gui.panels.map import MapPanel
from dispatcher_gui.panels.queue import QueuePanel
from dispatcher_gui.panels.stage import PicturesPanel, VideoPanel
from dispatcher_gui.patient.arrest import ArrestPath
from dispatcher_gui.patient.vitals import VitalsRow
from dispatcher_gui.widgets import theme
from dispatcher_gui.widgets.signal import signal
from dispatcher_gui.windows.ladder import Ladder
from dispatcher_gui.windows.pressure_setup import PressureSetup

TICK_MS = 80
ZOOM_NOTCHES = 3  # For one notch of the wheel.
BEEP_EVERY_S = 3


class Desk(QWidget):
    #: With the reason to show, if it was not the call-taker's own wish.
    leaving = signal(str)

    def __init__(self, link: Link) -> None:
        super().__init__()
        self.shift = Shift()
        self.selected: str | None = None
        self._line: str | None = None  # The call that the headset is on.
        self._picked: str | None = None  # The last that the call-taker chose to look at.
        self._link = link
        self._clock = theme.ServerClock()
        self.bar, self.faults = Bar(link.headset), Faults()
        self.connection, self.notice = self.bar.connection, self.bar.notice
        self.doings = Actions(self, link, self._clock, self.bar.tell)
        self.queue, self.header = QueuePanel(self._clock), Header(self._clock)
        self.video, self.pictures, self.guide = VideoPanel(), PicturesPanel(), guide.Guide()
        self.vitals, self.controls = VitalsRow(self._clock), ControlsPanel()
        self.pulse, self.pressure_setup = self.vitals.tiles["pulse"], PressureSetup(self)
        self.arrest = ArrestPath(link, self._clock, self.vitals, self.bar.tell)
        self.chat, self.details = ChatPanel(), DetailsPanel(self.controls.more)
        self.map, self.ladder = MapPanel(self.doings.tiles), Ladder(self)
        self.timeline, self.key_sheet = self.details.timeline, KeySheet(self)
        self._quality: Quality | None = None
        self._is_stale, self._beeped_at_s = False, 0.0
        self._lay_out()
        self._follow_link()
        self._connect_widgets()
        self._refresh()

    @property
    def user(self) -> str:
        return self.shift.user

    @user.setter
    def user(self, name: str) -> None:
        """A new shift, with nothing left on screen of the one before; "" for none."""
        self.shift = Shift(name, self._link.is_supervisor)
        self.doings.close_all()
        self.select(None)
        self.details.note.forget_all()
        self.connection.clear()
        self.bar.supervise.setVisible(self.shift.is_supervisor)

    @property
    def calls(self) -> dict[str, Call]:
        return self.shift.calls

    @property
    def call(self) -> Call | None:
        return self.calls.get(self.selected or "")

    def _lay_out(self) -> None:
        stage, centre, left, side = QHBoxLayout(), QVBoxLayout(), QVBoxLayout(), QVBoxLayout()
        stage.addWidget(self.video, 1)
        stage.addWidget(self.pictures, 1)
        stage.addWidget(self.vitals.wearable, 3)
        self.video.top.insertWidget(2, self.vitals.face.measure)
        self.video.column.addWidget(self.vitals.face)
        centre.addWidget(self.header)
        centre.addLayout(stage, 1)
        centre.addWidget(self.guide)
        for column in (self.queue, self.chat):
            column.setFixedWidth(250)
            left.addWidget(column, 1)
        for panel, stretch in ((self.map, 4), (self.controls, 0), (self.details, 5)):
            panel.setFixedWidth(340)
            side.addWidget(panel, stretch)
        grid = QGridLayout(self)
        grid.setContentsMargins(8, 4, 8, 8)
        grid.addWidget(self.bar, 0, 0, 1, 3)
        grid.addLayout(left, 1, 0)
        grid.addLayout(centre, 1, 1)
        grid.addLayout(side, 1, 2, 2, 1)
        grid.addWidget(self.arrest, 2, 0, 1, 2)
        grid.addWidget(self.faults, 3, 0, 1, 3)
        grid.setRowStretch(1, 1)
        grid.setColumnStretch(1, 1)

    def _follow_link(self) -> None:
        link = self._link
        link.synced.connect(self._synced)
        link.disconnected.connect(self._disconnected)
        link.call_changed.connect(self._call_changed)
        link.events_arrived.connect(self._events_arrived)
        link.vitals_arrived.connect(self._vitals_arrived)
        link.picture_arrived.connect(self._picture_arrived)
        link.video_changed.connect(self._video_changed)
        link.control_finished.connect(self._control_finished)
        link.ladder_arrived.connect(self.ladder.show_messages)
        link.quality_arrived.connect(self._quality_arrived)
        link.typing_arrived.connect(self._typing_arrived)
        link.faults_changed.connect(self.faults.show_faults)
        link.script_changed.connect(lambda script: self._refresh())
        link.problem.connect(self.bar.tell)
        ticker = QTimer(self)
        ticker.timeout.connect(self._tick)
        ticker.start(TICK_MS)

    def _connect_widgets(self) -> None:
        link, header, bar, doings = self._link, self.header, self.bar, self.doings
        on_the_call: dict[QPushButton, Callable[[Call], object]] = {
            header.answer: lambda call: link.answer(call.id),
            header.hang_up: lambda call: link.hang_up(call.id),
            header.call_back: lambda call: link.call_back(call.id),
            header.take_over: lambda call: doings.hand_to(call, self.user),
            header.transfer: doings.transfer,
            header.invite: doings.invite,
            self.video.improve: doings.improve,
            self.pictures.retake: lambda call: self._send_control("snapshot", None),
            header.dismiss: doings.dismiss,
            header.hold: doings.hold,
            header.hand_over: doings.hand_over,
            header.dispatch: doings.dispatch,
            header.age: doings.ask_age,
            header.replay: doings.replay,
            header.export: doings.export,
            self.chat.quick: lambda call: doings.offer_quick(call, self.chat.quick),
            self.arrest.cpr.dispatch: doings.dispatch,
            header.cpr: self._start_cpr,
            self.details.sip: lambda call: link.load_ladder(call.id),
        }
        for pressed, action in on_the_call.items():
            pressed.clicked.connect(lambda _, action=action: self.call and action(self.call))
        for send in (self.guide.send, self.arrest.questions.send, self.arrest.cpr.send):
            send.setProperty("key", "Alt+X")
            send.clicked.connect(self.send_words)
        header.ask.clicked.connect(self.arrest.ask_again)
        self.arrest.changed.connect(self._refresh)
        header.listen.clicked.connect(self._refresh)
        bar.acknowledge.clicked.connect(self._acknowledge)
        bar.history.clicked.connect(doings.history.browse)
        bar.supervise.clicked.connect(lambda: doings.supervision.supervise())
        bar.settings.clicked.connect(doings.settings.edit)
        bar.keys.clicked.connect(lambda: theme.bring_up(self.key_sheet))
        bar.log_out.clicked.connect(lambda: self.leaving.emit(""))
        self.queue.picked.connect(self._pick)
        self.chat.typed.connect(lambda draft: link.type(self.selected or "", draft))
        self.chat.written.connect(lambda text: link.write(self.selected or "", text))
        self.details.note.written.connect(self._add_note)
        self.ladder.reload.clicked.connect(lambda: link.load_ladder(self.ladder.call_id))
        self.pictures.wanted.connect(
            lambda picture: link.load_picture(self.selected or "", picture)
        )
        self.video.blur.toggled.connect(self.pictures.set_blurred)
        self.video.view.wheeled.connect(self.zoom)
        self.controls.asked.connect(self._send_control)
        self.controls.steered.connect(doings.steer)
        self.vitals.asked.connect(self._send_control)
        self.vitals.pressure.set_up.clicked.connect(self.pressure_setup.show)
        self.pressure_setup.entered.connect(link.enter)
        self.pressure_setup.paired.connect(link.pair)
        self.pressure_setup.phone_paired.connect(doings.pair_phone)
        self.pressure_setup.experimental.toggled.connect(self.vitals.pressure.show_experimental)

    # What the call-taker does.

    def select(self, call_id: str | None) -> None:
        if is_new := call_id != self.selected:
            self.selected, self._quality = call_id, None
            self.video.clear()
            self.video.blur.setChecked(self._link.preferences.blur)
            self.header.listen.setChecked(False)
            for panel in (self.pictures, self.vitals, self.timeline, self.chat, self.map):
                panel.clear()
            self.arrest.clear()
        self._refresh()
        if is_new and call_id is not None:
            self._link.load_history(call_id)

    def _pick(self, call_id: str) -> None:
        self._picked = call_id
        self.select(call_id)

    def answer_next(self) -> None:
        if not self.shift.is_busy:
            if self.shift.waiting and not (self.call and self.shift.is_for_me(self.call)):
                self.select(self.shift.waiting[0].id)
            if self.header.answer.isVisible():
                self.header.answer.click()

    def start_cpr(self) -> None:
        """For the caller on the headset, even while another call is being looked at."""
        self.select(self._line or self.selected)
        if (call := self.call) is not None:
            self._start_cpr(call)

    def _start_cpr(self, call: Call) -> None:
        self._link.ask(lambda client: client.start_cpr(call.id))
        if call.held_by == self.user and not self.shift.is_busy:
            self.doings.hold(call)  # Which resumes it.

    def send_words(self) -> None:
        words = self.arrest.words or self.guide.words.text()
        if words and self.call is not None and not self.shift.why_locked(self.call):
            self._link.write(self.call.id, words)

    def zoom(self, notches: int) -> None:
        self.controls.sliders["zoom"].nudge(ZOOM_NOTCHES * notches)

    def send_quick(self, number: int) -> None:
        if self.call is not None:
            self.doings.send_quick(self.call, number)

    def _send_control(self, name: str, value: Value) -> None:
        if (call := self.call) is not None:
            is_silent = self.chat.caller_has_written or "text" in call.streams
            first = guide.set_up_for(call, value, is_silent) if name == "measure" else []
            self._link.control(call.id, name, value, first)

    def _acknowledge(self) -> None:
        if alarms := self.shift.alarms(self.selected):
            call, alarm = alarms[0]
            self._link.ask(lambda client: client.acknowledge(call.id, alarm.id))

    def _add_note(self, call_id: str, text: str) -> None:
        def failed(cause: str) -> None:
            self.details.note.give_back(call_id, text)
            self.bar.tell(f"the note was not saved: {cause}")

        self._link.ask(lambda client: client.note(call_id, text), otherwise=failed)

    # What the server says.

    def _synced(self, sync: api.Sync) -> None:
        self._clock.set(sync.now)
        self.connection.say(f"● Connected as {self.user}", "good")
        if sync.resumed or not self.user:
            return
        self.shift.calls = {call.id: call for call in sync.calls}
        live = [call for call in sync.calls if call.state is not State.ENDED]
        again = self.call or next(iter(self.shift.mine or self.shift.waiting or live), None)
        self.select(None)
        self.select(again.id if again else None)

    def _disconnected(self, cause: str) -> None:
        self.connection.say(f"▲ Reconnecting: {cause[:60]}", "bad")
        self._quality = None
        self._show_quality()

    def _call_changed(self, call: Call) -> None:
        shift, before = self.shift, self.calls.get(call.id)
        if not self.user or not shift.update(call, keep=self.selected):
            return
        was_mine = before is not None and before.answered_by == self.user
        # With a second phone, the patient's call stays in view.
        became_mine = call in shift.mine and not was_mine and call.second_phone_of is None
        arrived = shift.is_for_me(call) and not (before and shift.is_for_me(before))
        arrived |= call.alert is not None and call.needs_attention and before is None
        if arrived:
            QApplication.alert(self)
        if became_mine:
            self.doings.pause_replays()
        if was_mine and call.answered_by != self.user:
            went = f"is now with {call.answered_by}" if call.answered_by else "is back in the queue"
            self.bar.tell(f"your call {went}")
        if became_mine:
            self.select(call.id)
        elif self._follows_queue(arrived) and (shift.waiting or [call])[0] is not self.call:
            self.select((shift.waiting or [call])[0].id)
        elif was_mine or call.id == self.selected:
            self._refresh()
        else:  # In a surge, the desk is brought up to date once for many calls.
            self._is_stale = True

    def _follows_queue(self, has_news: bool) -> bool:
        """A call-taker with nothing in hand is shown the next call to answer."""
        call = self.call
        if self._line or self.details.note.text() or self.header.listen.isChecked():
            return False
        if call is None or call.state is State.ENDED:
            return has_news
        is_in_hand = call.id == self._picked or call.answered_by == self.user
        return bool(self.shift.waiting) and not is_in_hand

    def _refresh(self) -> None:
        call, shift, self._is_stale = self.call, self.shift, False
        self._line = shift.line(self.selected, self._line)
        locked = shift.why_locked(call)
        self.queue.show_calls(self.calls.values(), self.selected, self.user)
        earlier = self.calls.get(call.callback_of or "") if call else None
        self.header.show_call(call, shift.is_busy, earlier, shift)
        for panel in (self.video, self.controls, self.details):
            panel.show_call(call)
        self.controls.lock(locked)
        theme.offer(self.video.improve, locked)
        theme.offer(
            self.pictures.retake, locked or why_unavailable(call, CONTROLS["snapshot"], None)
        )
        self.vitals.show_call(call, locked)
        self.arrest.show_call(call, shift)
        self.guide.show_call(None if self.arrest.words else call, locked)
        self.map.show_location(call.location if call else None)
        self.chat.show_call(call, self.user, shift.is_supervisor)
        self.pressure_setup.show_call(call, self.calls.values(), self.user)
        theme.offer(self.bar.log_out, "End or hand over your calls first" * bool(shift.mine))
        self._show_quality()
        self._show_alarms()
        # Looking at another call never takes the headset off one's own.
        heard, listening = self._line or self.selected, self.header.listen.isChecked()
        self._link.use_media(
            {
                shown: Use(shown == self.selected, shown == heard, shown == self._line, listening)
                for shown in (self.selected, self._line)
                if shown is not None and shown in self.calls and self.calls[shown].is_in_progress
            }
        )

    def _show_alarms(self) -> None:
        shift, alarms = self.shift, self.shift.alarms(self.selected)
        if alarms:
            call, alarm = alarms[0]
            whose = f"{call.caller.label[:20]}: " * (call.id != self.selected)
            more = f", and {len(alarms) - 1} more" * (len(alarms) > 1)
            when = f" at {theme.time_of_day(alarm.at)}" + ", now passed" * alarm.passed
            text = f"▲ {whose}{alarm.text}{when}{more}"
            self.bar.show_alarm(text, shift.why_locked(call) or "Answer first" * call.is_waiting)
        else:
            self.bar.show_alarm("")
        if self._is_alarm_mine:
            self._link.earpiece.sound(tones.alarm())
        else:
            is_wanted = shift.waiting or shift.has_severe_alert
            is_free = not shift.is_busy and not self.header.listen.isChecked()
            self._link.earpiece.sound(tones.call_waiting() if is_wanted and is_free else None)

    @property
    def _is_alarm_mine(self) -> bool:
        alarms = self.shift.alarms(self.selected)
        return any(call.answered_by in (None, self.user) for call, _ in alarms)

    def _quality_arrived(self, update: api.QualityUpdate) -> None:
        if update.call_id == self.selected:
            self._quality = update.quality
            self._show_quality()

    def _show_quality(self) -> None:
        call = self.call
        quality = call.quality if call and call.state is State.ENDED else self._quality
        self.header.show_quality(quality)
        self.details.quality.show_quality(quality)
        if quality and call and call.is_in_progress:
            self.video.show_limit(quality.link, self._link.is_link_slow(call.id))
        else:
            self.video.show_limit(None)

    def _typing_arrived(self, update: api.TypingUpdate) -> None:
        if update.call_id == self.selected:
            self.chat.show_typing(update.line, update.text)

    def _events_arrived(self, call_id: str, events: list[api.Event]) -> None:
        if call_id != self.selected:
            return
        self.chat.add(events)
        self.map.add(events)
        for event in events:
            self.timeline.add(event)
            if event.kind == "image":
                self.pictures.expect(api.Picture.model_validate(event.data))
            elif event.kind == "blur":
                self.pictures.flag_blur(event)
            elif event.kind == "scene":
                self.video.advise(event)

    def _vitals_arrived(self, call_id: str, vitals: list[api.Vital]) -> None:
        if call_id == self.selected:
            self.vitals.add(vitals)
            self.arrest.cpr.add(vitals)

    def _picture_arrived(self, call_id: str, picture: api.Picture, image: QImage) -> None:
        if call_id == self.selected:
            self.pictures.show_picture(picture, image)

    def _video_changed(self) -> None:
        video, call = self._link.take_video(), self.call
        if video and call and video[0] == call.id and call.is_in_progress:
            self.video.show_frame(video[1])

    def _control_finished(self, call_id: str, name: str, outcome: Outcome) -> None:
        if call_id == self.selected:
            self.controls.finished(name)
        if outcome.status != "applied":
            self.bar.tell(f"{CONTROLS[name].label} {outcome.status}: {outcome.reason}")

    def _tick(self) -> None:
        now, expires_at = self._clock.now(), self._link.expires_at
        if self._is_stale:
            self._refresh()
        self.bar.time.setText(theme.time_of_day(now))
        self.bar.flash()
        self.header.tick(self._link.level(self.selected or ""))
        for panel in (self.queue, self.video, self.vitals, self.arrest.cpr):
            panel.tick()
        can_beep = time.monotonic() - self._beeped_at_s > BEEP_EVERY_S
        if self._link.headset.speaker is None and can_beep and self._is_alarm_mine:
            self._beeped_at_s = time.monotonic()
            QApplication.beep()
        is_expired = bool(self.connection.text()) and expires_at is not None and now > expires_at
        if is_expired and self.user and not self.shift.mine and not self.details.note.text():
            self.leaving.emit("Your login has expired")
